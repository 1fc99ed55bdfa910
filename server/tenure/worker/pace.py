"""How many sessions a worker hands over at once, and how often. Time is passed in.

A session's clients wait from when it leaves until it is loaded. Leaving is the quicker half, so with no pace they would
all wait in one queue at the new worker. If a wave is slow to leave, as with a distant database, it gets as long again
to arrive. The next is larger for it, since a wave shares its round trips.
"""

SMALLEST, LARGEST = 4, 32  # sessions in a wave
PAUSE, LONGEST_PAUSE = 0.03, 1.0
STUCK_AFTER = 5.0  # seconds, after which sessions that have yet to leave are no longer waited for


class Pace:
    def __init__(self) -> None:
        self._next_look = 0.0
        self._last_wave: float | None = None
        self._stuck = 0
        self._is_slow = False  # the last wave, which has yet to be given its time to arrive

    def is_due(self, now: float) -> bool:
        return now >= self._next_look

    def room(self, leaving: int, now: float) -> int:
        """How many may start to leave now, beside those that still are. Those that are stuck stop no others."""
        if self._last_wave is None:
            self._last_wave = now
        since, self._next_look = max(PAUSE, now - self._last_wave), now + PAUSE
        self._stuck = leaving if since > STUCK_AFTER else min(self._stuck, leaving)
        if (leaving := leaving - self._stuck) >= SMALLEST:
            self._is_slow = True
            return 0
        if self._is_slow:
            self._is_slow, self._next_look = False, now + min(since, LONGEST_PAUSE)
            return 0
        self._last_wave = now
        return min(round(SMALLEST * since / PAUSE), LARGEST) - leaving
