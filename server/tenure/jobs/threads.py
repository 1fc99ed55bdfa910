"""Running a step's plain function off the event loop."""

import asyncio
import contextvars
import threading
from collections.abc import Callable
from contextlib import suppress


async def in_thread(call: Callable[[], object], awaited: set[asyncio.Future[object]]) -> object:
    """`awaited` holds the call for as long as someone waits for it.

    A thread cannot be interrupted, so each call has a daemon thread of its own. In a shared pool, a few hung
    steps would stall every other session's steps, and keep the worker from exiting.
    """
    loop, context = asyncio.get_running_loop(), contextvars.copy_context()
    ended: asyncio.Future[object] = loop.create_future()

    def settle(result: object, error: BaseException | None) -> None:
        if ended.done():
            return
        if error is None:
            ended.set_result(result)
        else:
            ended.set_exception(error)

    def run() -> None:
        result = None
        error: BaseException | None = None
        try:
            result = context.run(call)
        except StopIteration as stop:  # which a future refuses to carry
            error = RuntimeError("The step raised StopIteration.").with_traceback(stop.__traceback__)
        except BaseException as raised:
            error = raised
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(settle, result, error)

    threading.Thread(target=run, name="tenure-step", daemon=True).start()
    awaited.add(ended)
    try:
        return await ended
    finally:
        awaited.discard(ended)
