"""From a model's deltas to fewer, larger pieces of text that can be stored."""

from collections.abc import Callable

from tenure.clock import Alarm, Clock
from tenure.models.port import Part, Reply, Text, ToolResult, ToolUse

INTERVAL = 0.05


def mend(text: str) -> str:
    """Join surrogate pairs, and replace a lone half, which UTF-8 cannot hold, with U+FFFD."""
    if text.isascii():
        return text
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")


def mend_reply(reply: Reply) -> Reply:
    return Reply(tuple(_mend_part(part) for part in reply.parts), reply.stop)


def _mend_part(part: Part) -> Part:
    if isinstance(part, Text):
        return Text(mend(part.text))
    if isinstance(part, ToolUse):
        return ToolUse(mend(part.id), mend(part.name), mend(part.arguments))
    if isinstance(part, ToolResult):
        return ToolResult(part.id, mend(part.text), part.failed)
    return part


class Coalescer:
    """Hands on at most one piece per INTERVAL. A delta after a quiet interval, such as the first, goes at once."""

    __slots__ = ("_alarm", "_clock", "_deliver", "_held", "_next", "delivered")

    def __init__(self, clock: Clock, deliver: Callable[[str], None]) -> None:
        self._clock = clock
        self._deliver = deliver
        self._held: list[str] = []
        self._next = float("-inf")
        self._alarm: Alarm | None = None
        self.delivered = False

    def add(self, delta: str) -> None:
        self._held.append(delta)
        if self._alarm is None:
            wait = self._next - self._clock.now()
            if 0 < wait < 2 * INTERVAL:  # any more, and the clock was set back
                self._alarm = self._clock.call_later(wait, self._flush)
            else:
                self._flush()

    def finish(self) -> None:
        self.close()
        self._flush(last=True)

    def close(self) -> None:
        """Deliver nothing more."""
        if self._alarm is not None:
            self._alarm.cancel()

    def _flush(self, *, last: bool = False) -> None:
        self._alarm = None
        text = "".join(self._held)
        self._held.clear()
        if not last and "\ud800" <= text[-1:] <= "\udbff":
            self._held.append(text[-1])  # its other half may open the next delta
            text = text[:-1]
        if text:
            self._next = self._clock.now() + INTERVAL
            self.delivered = True
            self._deliver(mend(text))
