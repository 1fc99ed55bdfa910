"""Reading a provider's event stream.

The SDKs make the request and own the connection. The events are parsed here, since building an SDK object
for each delta would be most of what a worker does while it streams.
"""

import asyncio
import codecs
import json
import math
import time
from collections.abc import Callable
from typing import Any

import httpx2
import msgspec

from tenure.models.failures import broken_off, connection_failure, stalled
from tenure.models.port import ModelError, Usage
from tenure.models.transport import feed_body

MAX_BODY = 64 * 1024 * 1024
CONNECT_TIMEOUT = 10.0
CHARACTERS_PER_TOKEN = 4
PATIENCE = 5  # by default five minutes, which is how long Ollama itself waits for a model to load


def timeouts(stall: float) -> httpx2.Timeout:
    """A StallWatch ends a silence before these do."""
    return httpx2.Timeout(stall * (PATIENCE + 1), connect=CONNECT_TIMEOUT)


class StallWatch:
    """Fails the attempt inside it after `seconds` without a byte, so a stream of only pings is healthy.

    While `expected()` says that the model is loading or thinking, the silence may be PATIENCE times as long.
    """

    __slots__ = ("_expected", "_scope", "_seconds", "_timer", "heard")

    def __init__(self, seconds: float, expected: Callable[[], bool] = lambda: False) -> None:
        self._seconds = seconds
        self._expected = expected

    async def __aenter__(self) -> None:
        self.heard = time.monotonic()
        self._scope = await asyncio.timeout(None).__aenter__()
        self._check()

    async def __aexit__(self, *error: Any) -> None:
        self._timer.cancel()
        try:
            await self._scope.__aexit__(*error)
        except TimeoutError:
            raise stalled() from None

    def _check(self) -> None:
        """One timer that looks back, in place of a new one for every read."""
        left = self.heard + self._seconds * (PATIENCE if self._expected() else 1) - time.monotonic()
        if left > 0:
            self._timer = asyncio.get_running_loop().call_later(max(min(left, self._seconds), 0.01), self._check)
        else:
            # After the loop was held up, bytes that came meanwhile have not reached the reader yet.
            self._timer = asyncio.get_running_loop().call_later(0.01, self._expire, self.heard)

    def _expire(self, heard: float) -> None:
        if heard == self.heard:
            self._scope.reschedule(0)
        else:
            self._check()


async def read_events(response: httpx2.Response, handle: Callable[[Any], bool], watch: StallWatch) -> bool:
    """Pass each event's JSON to `handle`. Returns whether that, or a `[DONE]`, marked the end before the body's."""
    parser = _Parser()

    def take(chunk: bytes) -> bool:
        watch.heard = time.monotonic()
        for data in parser.feed(chunk):
            if data == b"[DONE]" or _handle(data, handle):
                watch.heard = math.inf  # the reply is whole, whatever becomes of the body
                return True
        return False

    try:
        if await feed_body(response, take):
            return True
    except (httpx2.RequestError, OSError) as error:
        raise connection_failure(error) from error
    return any(data == b"[DONE]" or _handle(data, handle) for data in parser.finish())


def _handle(data: bytes, handle: Callable[[Any], bool]) -> bool:
    try:
        try:
            event = msgspec.json.decode(data)
        except (msgspec.DecodeError, ValueError):  # such as half a surrogate pair, which may be split between deltas
            event = json.loads(data.decode("utf-8", "replace"))
        return handle(event)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise broken_off("The model API sent an event that cannot be read.") from error


class _Parser:
    """Server-sent events, of which only the data matters. Works on bytes, so U+2028 does not end a line."""

    __slots__ = ("_after_cr", "_bare", "_data", "_first", "_line", "_size")

    def __init__(self) -> None:
        self._line: list[bytes] = []
        self._data: list[bytes] = []
        self._bare: list[bytes] = []  # JSON outside any event: an error, or a whole reply, sent with a 200
        self._size = 0
        self._first = True
        self._after_cr = False

    def feed(self, chunk: bytes) -> list[bytes]:
        self._size += len(chunk)
        if self._size > MAX_BODY:
            raise ModelError("too_large", f"The model API sent more than {MAX_BODY} bytes for one reply.")
        if self._after_cr or b"\r" in chunk:
            chunk = chunk.removeprefix(b"\n") if self._after_cr else chunk
            self._after_cr = chunk.endswith(b"\r")
            chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        *lines, rest = chunk.split(b"\n")
        if lines and self._line:
            lines[0] = b"".join((*self._line, lines[0]))
            self._line.clear()
        if lines and self._first:
            lines[0], self._first = lines[0].removeprefix(codecs.BOM_UTF8), False
        if rest:
            self._line.append(rest)
        events = []
        for line in lines:
            if line.startswith(b"data:"):
                if self._bare:
                    events += self._take_bare()
                self._data.append(line[5:])
            elif not line:
                if data := b"\n".join(self._data).strip():
                    events.append(data)
                self._data.clear()
            elif line.startswith(b"error:"):  # llama.cpp's own field
                events.append(b'{"error":%b}' % line[6:])
            elif self._bare or line.startswith((b"{", b"[")):
                self._bare.append(line)
        return events

    def finish(self) -> list[bytes]:
        return self.feed(b"\n\n\n") + self._take_bare()

    def _take_bare(self) -> list[bytes]:
        bare = b"".join(self._bare).strip()
        if bare.startswith(b"[") and bare != b"[DONE]":  # Gemini puts its error in a list
            bare = bare[1:-1]
        self._bare.clear()
        return [bare] if bare else []


class Tally:
    """One attempt's share of a Usage. Providers report running totals, which replace what was known before."""

    __slots__ = ("_counts", "_usage", "characters", "final")

    def __init__(self, usage: Usage) -> None:
        self._usage = usage
        self._counts = {"input_tokens": 0, "cached_tokens": 0, "output_tokens": 0}
        self.characters = 0  # of all output so far
        self.final = False  # whether the provider has counted that output

    def report(self, **counts: int) -> None:
        for name, count in counts.items():
            setattr(self._usage, name, getattr(self._usage, name) + int(count) - self._counts[name])
            self._counts[name] = int(count)

    def settle(self) -> None:
        """Estimate the output of an attempt that ended without the provider's count."""
        if not self.final and self.characters:
            self._usage.estimated = True
            self.report(output_tokens=max(self._counts["output_tokens"], self.characters // CHARACTERS_PER_TOKEN))
