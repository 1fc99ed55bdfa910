"""Reading a provider's event stream.

The SDKs make the request and own the connection. The events are parsed here, since building an SDK object
for each delta would be most of what a worker does while it streams.
"""

import asyncio
import json
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Any

import httpx2

from tenure.models.failures import broken_off, connection_failure
from tenure.models.port import ModelError, Usage

MAX_BODY = 64 * 1024 * 1024
CONNECT_TIMEOUT = 10.0
LINGER = 0.25  # for the end of the body after the last event, without which the connection cannot be used again
CHARACTERS_PER_TOKEN = 4


def timeouts(stall: float) -> httpx2.Timeout:
    """Any byte resets the read timeout, so a stream of only pings is healthy."""
    return httpx2.Timeout(stall, connect=CONNECT_TIMEOUT)


async def read_events(response: httpx2.Response, handle: Callable[[Any], bool]) -> bool:
    """Pass each event's JSON to `handle`. Returns whether that, or a `[DONE]`, marked the end before the body's."""
    chunks, parser = response.aiter_bytes(), _Parser()
    try:
        async for chunk in chunks:
            for data in parser.feed(chunk):
                if data == b"[DONE]" or _handle(data, handle):
                    await _linger(chunks)
                    return True
    except (httpx2.RequestError, OSError) as error:
        raise connection_failure(error) from error
    return any(data == b"[DONE]" or _handle(data, handle) for data in parser.feed(b"\n\n"))


def _handle(data: bytes, handle: Callable[[Any], bool]) -> bool:
    try:
        # Not msgspec, which refuses half a surrogate pair, and a pair may be split between deltas.
        return handle(json.loads(data.decode("utf-8", "replace")))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise broken_off("The model API sent an event that cannot be read.") from error


async def _linger(chunks: AsyncIterator[bytes]) -> None:
    with suppress(TimeoutError, httpx2.RequestError, OSError):
        async with asyncio.timeout(LINGER):
            async for _ in chunks:
                pass


class _Parser:
    """Server-sent events, of which only the data matters. Works on bytes, so U+2028 does not end a line."""

    __slots__ = ("_data", "_line", "_size")

    def __init__(self) -> None:
        self._line: list[bytes] = []
        self._data: list[bytes] = []
        self._size = 0

    def feed(self, chunk: bytes) -> list[bytes]:
        self._size += len(chunk)
        if self._size > MAX_BODY:
            raise ModelError("too_large", f"The model API sent more than {MAX_BODY} bytes for one reply.")
        *lines, rest = chunk.split(b"\n")
        if lines and self._line:
            lines[0] = b"".join((*self._line, lines[0]))
            self._line.clear()
        if rest:
            self._line.append(rest)
        events = []
        for line in lines:
            if line.startswith(b"data:"):
                self._data.append(line[5:])
            elif line in (b"", b"\r"):
                if data := b"\n".join(self._data).strip():
                    events.append(data)
                self._data.clear()
        return events


class Tally:
    """One attempt's share of a Usage. Providers report running totals, which replace what was known before."""

    __slots__ = ("_counts", "_usage")

    def __init__(self, usage: Usage) -> None:
        self._usage = usage
        self._counts = {"input_tokens": 0, "cached_tokens": 0, "output_tokens": 0}

    def report(self, **counts: int) -> None:
        for name, count in counts.items():
            setattr(self._usage, name, getattr(self._usage, name) + int(count) - self._counts[name])
            self._counts[name] = int(count)

    def estimate_output(self, characters: int) -> None:
        """For an attempt that ended without the provider's count."""
        self._usage.estimated = True
        self.report(output_tokens=max(self._counts["output_tokens"], characters // CHARACTERS_PER_TOKEN))
