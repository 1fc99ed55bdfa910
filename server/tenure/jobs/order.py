"""The order in which a job's branches get their results, which must be the same in a replay as it was live."""

import asyncio
from collections import OrderedDict
from collections.abc import Iterable

from tenure.clock import Clock

SETTLING_TURNS = 20  # of the event loop, for a job's other branches to reach their next step


class Order:
    """Lets one result through at a time, as they were recorded, and lets the job's code react to each."""

    def __init__(self, recorded: Iterable[str], clock: Clock) -> None:
        self._clock = clock
        self._due = OrderedDict.fromkeys(recorded)
        self._waiting: dict[str, asyncio.Future[None]] = {}
        self._last_served: asyncio.Task[object] | None = None
        self._settling = False

    @property
    def holds_results(self) -> bool:
        return bool(self._waiting)

    def recorded(self, name: str) -> None:
        self._due.setdefault(name)

    async def turn_of(self, name: str) -> None:
        self.recorded(name)
        task = asyncio.current_task()
        try:
            # A branch that got the last result too has nobody to wait for, so a plain sequence is not slowed.
            if self._waiting or self._last_served not in (None, task) or next(iter(self._due)) != name:
                self._waiting[name] = asyncio.get_running_loop().create_future()
                if not self._settling:
                    self._settle(SETTLING_TURNS)
                await self._waiting[name]
            self._last_served = task
        finally:
            del self._due[name]
            self._waiting.pop(name, None)

    def _settle(self, turns: int) -> None:
        self._settling = bool(self._waiting)
        if not self._settling:
            return
        if not turns:
            # The earliest that is asked for, and not simply the earliest: new code may reach them in another order.
            first = next(self._waiting[name] for name in self._due if name in self._waiting)
            if not first.done():
                first.set_result(None)
        self._clock.call_later(0, lambda: self._settle(turns - 1 if turns else SETTLING_TURNS))
