"""Time that moves only when it is told to."""

import asyncio
import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

from tenure.clock import Clock

START = 1_800_000_000.0
ROUNDING = 1e-5  # at this magnitude, five steps of 0.1 s can fall just short of 0.5 s


@dataclass(order=True)
class _Alarm:
    at: float
    order: int
    callback: Callable[[], object] | None = field(compare=False)

    def cancel(self) -> None:
        self.callback = None


class ManualClock(Clock):
    def __init__(self) -> None:
        self._now = START
        self._alarms: list[_Alarm] = []
        self._order = itertools.count()
        self._sleeps: list[float] = []
        self.rung = 0

    def now(self) -> float:
        return self._now

    def call_later(self, seconds: float, callback: Callable[[], object]) -> _Alarm:
        alarm = _Alarm(self._now + max(0.0, seconds), next(self._order), callback)
        if seconds <= 0:
            asyncio.get_running_loop().call_soon(self._ring, alarm)
        else:
            heapq.heappush(self._alarms, alarm)
        return alarm

    async def sleep(self, seconds: float) -> None:
        end = self._now + seconds
        self._sleeps.append(end)
        try:
            await super().sleep(seconds)
        finally:
            self._sleeps.remove(end)

    @property
    def next_alarm(self) -> float | None:
        while self._alarms and self._alarms[0].callback is None:
            heapq.heappop(self._alarms)
        return self._alarms[0].at if self._alarms else None

    @property
    def has_sleeper(self) -> bool:
        """Whether some task is waiting for time alone, as opposed to waiting for something else with a deadline."""
        return bool(self._sleeps)

    def step_towards(self, target: float) -> bool:
        """Ring the next alarm, or else arrive at `target` and return False."""
        at = self.next_alarm
        if at is None or at > target + ROUNDING:
            self._now = max(self._now, target)
            return False
        self._now = max(self._now, at)
        self._ring(heapq.heappop(self._alarms))
        return True

    def _ring(self, alarm: _Alarm) -> None:
        if alarm.callback is not None:
            self.rung += 1
            alarm.callback()
