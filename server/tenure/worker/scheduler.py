"""Gives each session with mail a turn, so that a busy one cannot starve the others."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from tenure.worker.committer import Committer

if TYPE_CHECKING:
    from tenure.worker.resident import Resident

SLICE = 0.004  # seconds before sockets and commits get the loop back
MAX_BACKLOG = 32 * 1024 * 1024  # uncommitted bytes at which the whole worker stops taking work


class Scheduler:
    def __init__(self, committer: Committer, pause_intake: Callable[[bool], None]) -> None:
        self._committer = committer
        self._pause_intake = pause_intake
        self._ready: deque[Resident] = deque()
        self._loop = asyncio.get_running_loop()
        self._planned = False
        self._paused = False

    def add(self, resident: "Resident") -> None:
        if not resident.scheduled:
            resident.scheduled = True
            self._ready.append(resident)
        if not self._planned:
            self._planned = True
            self._loop.call_soon(self._run)

    def _run(self) -> None:
        ready, committer = self._ready, self._committer
        until = time.monotonic() + SLICE
        try:
            while ready and committer.backlog < MAX_BACKLOG and time.monotonic() < until:
                resident = ready.popleft()
                resident.scheduled = False
                resident.run()
        finally:
            paused = bool(ready) and committer.backlog >= MAX_BACKLOG
            if paused != self._paused:
                self._paused = paused
                self._pause_intake(paused)
            self._planned = bool(ready)
            if ready:
                self._loop.call_later(0.01 if paused else 0, self._run)
