"""Many streams share one tick, and their sockets are read on it."""

import asyncio
import os
from contextlib import asynccontextmanager

import pytest

from tenure.models import pacing
from tenure.models.coalesce import Coalescer, Pieces
from tenure.models.port import REASONING, Topic, ignore_aside
from tenure.models.ticker import CROWDED, INTERVAL, RATE, Ticker
from tenure.models.transport import http_client
from tenure.testing.clock import ManualClock
from tests.support.cluster import until
from tests.support.tls import localhost_tls, on_uvloop


def advance(clock, seconds):
    target = clock.now() + seconds
    while clock.step_towards(target):
        pass


def test_streams_that_are_due_at_about_the_same_time_are_handed_on_together():
    clock, heard = ManualClock(), []
    ticker = Ticker(clock)
    for name in "abc":
        stream = Coalescer(ticker, lambda text: heard.append((text, round(clock.now() % 1, 3))))
        stream.add(name)
        stream.add(name.upper())
        advance(clock, 0.01)
    advance(clock, 1)
    assert heard == [("a", 0), ("b", 0.01), ("c", 0.02), ("A", 0.05), ("B", 0.05), ("C", 0.075)]
    assert clock.next_alarm is None


@pytest.mark.parametrize(("streams", "seconds_apart"), [(100, INTERVAL), (RATE // 4, 0.25)])
def test_with_more_streams_the_chunks_grow_and_none_is_passed_over(streams, seconds_apart):
    clock, heard = ManualClock(), [[] for _ in range(streams)]
    ticker = Ticker(clock)
    coalescers = [Coalescer(ticker, chunks.append) for chunks in heard]
    text = "0123456789" * 15  # a character every 10 ms
    for character in text:
        for each in coalescers:
            each.add(character)
        advance(clock, 0.01)
    for each in coalescers:
        each.finish()
    assert {"".join(chunks) for chunks in heard} == {text} and {chunks[0] for chunks in heard} == {"0"}
    sizes = {len(chunk) for chunks in heard for chunk in chunks[3:-1]}  # once they have fallen into step
    assert sizes and all(abs(size - 100 * seconds_apart) <= 2 for size in sizes)


def test_a_clock_that_is_set_back_holds_up_no_stream():
    clock, heard = ManualClock(), []
    stream = Coalescer(Ticker(clock), heard.append)
    stream.add("a")
    stream.add("b")
    clock.now = lambda: 0.0  # its alarms go by another time, as an event loop's do
    clock.step_towards(clock.next_alarm)
    assert heard == ["a", "b"]


class Response:
    """One stream among others, whose bytes the test writes and whose ticks it gives."""

    def __init__(self, others):
        self.clock, self.heard, self.reads = ManualClock(), [], []
        ticker = Ticker(self.clock)
        self.others = [Coalescer(ticker, len) for _ in range(others)]
        self.pieces = Pieces(ticker, self.heard.append, ignore_aside, reasoning=False)
        self.accepted = asyncio.Queue()
        self._keep_others_going()

    async def serve(self, reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n")
        self.accepted.put_nowait((reader, writer))

    async def read(self, url):
        pacing.ON_NEXT_TICK.set(self.pieces.on_next_tick)
        async with http_client(url) as client, client.stream("GET", url, timeout=60) as response:
            async for data in response.aiter_text():
                self.reads.append(data)
                self.pieces.text.add(data.strip("."))  # a dot is a ping
        self.pieces.finish()

    async def write(self, *deltas):
        """Each has every chance to be read before the next."""
        for delta in deltas:
            self.writer.write(delta.encode())
            for _ in range(20):
                await asyncio.sleep(0)

    async def tick(self):
        self._keep_others_going()
        advance(self.clock, INTERVAL)
        await self.write("")

    def _keep_others_going(self):
        for other in self.others:
            other.add("x")


@asynccontextmanager
async def streaming(tls=None, others=CROWDED):
    response = Response(others)
    async with await asyncio.start_server(response.serve, "127.0.0.1", 0, ssl=tls) as server:
        port = server.sockets[0].getsockname()[1]
        response.task = asyncio.create_task(response.read(f"{'https' if tls else 'http'}://localhost:{port}"))
        response.reader, response.writer = await response.accepted.get()
        for delta in (".", ".", "a", "b"):  # nothing is held back until text flows
            count = len(response.reads)
            await response.write(delta)
            await until(lambda count=count: len(response.reads) > count)
        try:
            yield response
        finally:
            response.task.cancel()
            response.writer.close()
            await asyncio.wait([response.task])


paced = pytest.mark.skipif(not pacing.SUPPORTED, reason="needs Linux 4.18")


@paced
@pytest.mark.parametrize("secure", [False, True])
def test_a_socket_is_read_on_the_tick_and_at_its_end(secure, tmp_path, monkeypatch):
    tls, file = localhost_tls(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(file))

    async def check():
        async with streaming(tls if secure else None) as response:
            await response.write("c", "d", "e")
            assert (response.reads[2:], response.heard) == (["a", "b"], ["a"])
            await response.tick()
            await until(lambda: response.reads[4:] == ["cde"])
            await response.write("f", "g")
            response.writer.close()
            await response.tick()
            await response.task
            assert "".join(response.heard) == "abcdefg"

    on_uvloop(check())


@paced
async def test_a_stream_that_has_gone_quiet_is_read_at_once_again():
    async with streaming() as response:
        await response.tick()
        await response.write(".")
        await response.tick()
        await response.write("c")
        await until(lambda: response.heard == ["a", "b", "c"])


async def test_a_few_streams_are_read_as_they_come():
    async with streaming(others=0) as response:
        await response.write("c")
        await until(lambda: response.reads[-1] == "c")


@paced
async def test_cancelling_a_stream_between_ticks_closes_its_socket():
    async with streaming(others=0):  # the loop opens some descriptors of its own at first use
        pass
    before = len(os.listdir("/proc/self/fd"))
    async with streaming() as response:
        response.task.cancel()
        assert await response.reader.read() == b""
    await until(lambda: len(os.listdir("/proc/self/fd")) <= before)


def test_a_new_part_of_a_reply_does_not_overtake_the_end_of_the_one_before():
    heard = []
    pieces = Pieces(Ticker(ManualClock()), heard.append, lambda topic, piece: heard.append(piece), reasoning=True)
    for piece in ("Let me ", "think. "):
        pieces.add_aside(REASONING, piece)
    for piece in ("I will ", "look. "):
        pieces.text.add(piece)
    for call in range(2):
        for piece in ("", '{"n":', f"{call}}}"):
            pieces.add_aside(Topic(call, "look"), piece)
    pieces.finish()
    assert "".join(heard) == 'Let me think. I will look. {"n":0}{"n":1}'
