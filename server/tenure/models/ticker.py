"""One timer for all of a loop's streams, so that their reads, commits and writes come in batches."""

import asyncio
from collections.abc import Callable
from contextvars import Context
from itertools import islice
from typing import Protocol

from tenure.clock import Alarm, Clock

INTERVAL = 0.05  # between a stream's chunks
SPACING = 0.025  # between ticks. With one tick for all streams, the first to be read would wait for all the others.
EARLY = 0.012  # by which a stream goes with a tick before its time, rather than wait for the next
# Chunks a second. With more streams, they take turns and their chunks grow. This bounds both the rows that streams
# add to the log and how long a tick keeps actions waiting.
RATE = 2400
CROWDED = 8  # streams, from which it pays to leave their sockets unread between ticks
_PASSES = 3  # of the event loop, from letting a socket be read until its reader has run


class Stream(Protocol):
    def resume_reading(self) -> bool:
        """Returns whether its socket was being left unread."""

    def on_tick(self) -> None: ...


class Ticker:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._streams: dict[Stream, float] = {}  # with when each is due, the earliest first
        self._alarm: Alarm | None = None
        self._ticked_at = 0.0

    @property
    def is_crowded(self) -> bool:
        return len(self._streams) >= CROWDED

    def add(self, stream: Stream) -> None:
        self._streams[stream] = self._clock.now() + INTERVAL
        if self._alarm is None:
            # In an empty context, or every tick would run, and log, as the session that happened to be first.
            self._alarm = Context().run(self._clock.call_later, INTERVAL, self._tick)

    def remove(self, stream: Stream) -> None:
        self._streams.pop(stream, None)
        if not self._streams and self._alarm is not None:
            self._alarm.cancel()
            self._alarm = None

    def _tick(self) -> None:
        now, streams, resumed = self._clock.now(), self._streams, False
        # A tick that is late makes up for it. A stream that seems due much later saw the clock set back.
        room = round(RATE * min(INTERVAL, max(SPACING, now - self._ticked_at)))
        due = [stream for stream, at in islice(streams.items(), room) if not EARLY < at - now < 2 * INTERVAL]
        for stream in due:
            del streams[stream]
            streams[stream] = now + INTERVAL
            resumed |= stream.resume_reading()
        wait = min(INTERVAL, max(SPACING, next(iter(streams.values())) - now))
        self._ticked_at, self._alarm = now, self._clock.call_later(wait, self._tick)

        def flush() -> None:
            for stream in due:
                if stream in self._streams:
                    stream.on_tick()

        _after(_PASSES if resumed else 0, flush)


def _after(passes: int, callback: Callable[[], None]) -> None:
    if passes:
        asyncio.get_running_loop().call_soon(_after, passes - 1, callback)
    else:
        callback()
