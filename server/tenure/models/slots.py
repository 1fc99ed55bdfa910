"""A cap on concurrent model calls, shared out between sessions in turn."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


class Slots:
    """Owners take turns, so a job with a hundred calls waiting delays another session's reply by one of them.

    Each waiter is a reply or a job's step. Those are capped per session, and leave at their deadline.
    """

    def __init__(self, count: int) -> None:
        self._free = count
        self._waiting: dict[str, dict[asyncio.Future[None], None]] = {}  # both in order of turn

    @asynccontextmanager
    async def hold(self, owner: str) -> AsyncIterator[None]:
        if self._free:
            self._free -= 1
        else:
            await self._wait(owner)
        try:
            yield
        finally:
            self._pass_on()

    async def _wait(self, owner: str) -> None:
        turn: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(owner, {})[turn] = None
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self._pass_on()  # the slot and the cancellation came in the same moment
            elif turn in (line := self._waiting.get(owner, {})):
                del line[turn]
                if not line:
                    del self._waiting[owner]
            raise

    def _pass_on(self) -> None:
        while self._waiting:
            owner = next(iter(self._waiting))
            line = self._waiting.pop(owner)
            turn = next(iter(line))
            del line[turn]
            if line:
                self._waiting[owner] = line
            if not turn.cancelled():
                turn.set_result(None)
                return
        self._free += 1
