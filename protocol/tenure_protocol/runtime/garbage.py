"""A worker's full garbage collections, each of which stops it for as long as it takes to visit every session."""

import asyncio
import gc
import sys
import time
from collections import deque

# In collections of the middle generation, each of which is some 30,000 new objects. So a worker that is never quiet
# holds about a million objects of garbage at most, or a quarter of its heap if that is more.
WHEN_QUIET, AT_THE_LATEST = 4, 40
QUIET = 0.2  # of a core
GROWTH = 1.25  # of the heap since the last collection, below which another is not worth its pause

_starts: deque[float] = deque(maxlen=1)
_pauses: deque[tuple[float, float]] = deque(maxlen=8)  # the start and end of the latest full collections


async def collect_when_quiet() -> None:
    """Python would start one when the heap grows, which is just when a burst of replies is starting."""
    gc.set_threshold(*gc.get_threshold()[:2], AT_THE_LATEST)
    gc.callbacks.append(note_pause)
    smallest = sys.getallocatedblocks()
    while True:
        cpu = time.process_time()
        await asyncio.sleep(1)
        smallest = collect_if_due(time.process_time() - cpu, smallest)


def collect_if_due(load: float, smallest: int) -> int:
    """`smallest` is the least that the heap has been since the last collection, in blocks. Returns it anew."""
    if load < QUIET and gc.get_count()[2] > WHEN_QUIET:
        if (blocks := sys.getallocatedblocks()) < GROWTH * smallest:
            return min(smallest, blocks)
        gc.collect()
        return sys.getallocatedblocks()
    return smallest


def note_pause(phase: str, about: dict[str, int]) -> None:
    if about["generation"] < 2:
        return
    if phase == "start":
        _starts.append(time.monotonic())
    elif _starts:
        _pauses.append((_starts.pop(), time.monotonic()))


def collecting_since(started: float) -> float:
    """Seconds for which the code that was interrupted is not to blame. `started` is on the monotonic clock."""
    return sum(end - start for start, end in tuple(_pauses) if start >= started)
