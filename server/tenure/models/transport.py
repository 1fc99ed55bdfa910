"""The HTTP/1.1 transport under both SDKs.

Their own spends most of a worker on a few hundred streams: each delta passes through a parser in Python and a
cancel scope, and each request scans the whole pool. This one also closes its socket without awaiting anything,
so no cancellation can leave a generation running.
"""

import asyncio
import ssl
import sys
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from typing import cast

import httptools
import httpx2

from tenure.models import pacing
from tenure.models.proxies import proxy_for

MOST_IDLE = 64
MAX_REFUSAL = 1024 * 1024
IDLE_SECONDS = 4.0  # less than the five after which common servers close an idle connection
LINGER = 0.25  # for the end of the body after the last event, without which the connection cannot be used again
_EXCHANGE = "tenure.exchange"  # among a response's extensions

Origin = tuple[str, str, int]


def http_client(url: str) -> httpx2.AsyncClient:
    """A client for this base URL. Behind a proxy it is httpx's own, which knows every kind."""
    target = httpx2.URL(url)
    transport: httpx2.AsyncBaseTransport
    if proxy := proxy_for(target):
        # The Caller caps the calls. A second cap in the pool would make them wait unfairly.
        transport = httpx2.AsyncHTTPTransport(proxy=proxy, limits=httpx2.Limits(max_connections=None))
    else:
        transport = Transport(_tls() if target.scheme == "https" else None)
    headers = {"accept-encoding": "identity"}  # a compressor on the way may hold deltas back
    hooks = {"response": [_read_refusal]}
    return httpx2.AsyncClient(transport=transport, headers=headers, follow_redirects=True, event_hooks=hooks)


async def feed_body(response: httpx2.Response, take: Callable[[bytes], bool]) -> bool:
    """Give the body to `take` as it arrives. Returns True as soon as that does, and False if the body ends first.

    A plain event stream goes straight from the socket, which spares each read a task switch and four generators.
    """
    exchange = response.extensions.get(_EXCHANGE)
    if isinstance(exchange, _Exchange) and exchange.is_plain_event_stream and not response.is_stream_consumed:
        if taken := await exchange.push(take):
            await _linger(aiter(exchange))
        return taken
    async for chunk in (chunks := response.aiter_bytes()):
        if take(chunk):
            await _linger(chunks)
            return True
    return False


async def _linger(chunks: AsyncIterator[bytes]) -> None:
    with suppress(TimeoutError, httpx2.RequestError, OSError):
        async with asyncio.timeout(LINGER):
            async for _ in chunks:
                pass


async def _read_refusal(response: httpx2.Response) -> None:
    """The status says whether to try again, so it must get through even if the body is cut, garbled or endless."""
    if not response.is_error:
        return
    body = bytearray()
    with suppress(httpx2.RequestError, OSError):
        async for chunk in response.aiter_bytes():
            body += chunk
            if len(body) > MAX_REFUSAL:
                break
    await response.aclose()
    response._content = bytes(body)  # where httpx keeps a body that has been read; it has no setter


def _tls() -> ssl.SSLContext:
    # httpx's context finds the roots on any system, but on Linux it blocks the loop to reread them for each connection.
    if sys.platform == "linux" and (context := ssl.create_default_context()).cert_store_stats()["x509"]:
        return context
    return httpx2.create_ssl_context()


class Transport(httpx2.AsyncBaseTransport):
    def __init__(self, tls: ssl.SSLContext | None) -> None:
        self._tls = tls
        self._idle: deque[_Connection] = deque()  # the longest idle first

    async def handle_async_request(self, request: httpx2.Request) -> httpx2.Response:
        url, timeouts = request.url, request.extensions["timeout"]
        origin = url.scheme, url.raw_host.decode(), url.port or (443 if url.scheme == "https" else 80)
        head = [b"%b %b HTTP/1.1" % (request.method.encode(), url.raw_path), *map(b": ".join, request.headers.raw)]
        if any(b"\n" in line or b"\r" in line for line in head):
            raise httpx2.LocalProtocolError("A header holds a line break.")
        data = b"\r\n".join((*head, b"", await request.aread()))
        connection = self._reuse(origin) or await self._connect(origin, timeouts["connect"])
        exchange = _Exchange(connection, timeouts["read"], self._idle)
        try:
            connection.transport.write(data)
            status = await exchange.status()
            return httpx2.Response(status, headers=exchange.headers, stream=exchange, extensions={_EXCHANGE: exchange})
        except BaseException:
            exchange.close()
            raise

    async def aclose(self) -> None:
        while self._idle:
            self._idle.pop().transport.abort()

    def _reuse(self, origin: Origin) -> "_Connection | None":
        while self._idle:
            connection = self._idle.pop()
            fresh = time.monotonic() - connection.heard < IDLE_SECONDS
            if fresh and connection.origin == origin and not connection.transport.is_closing():
                return connection
            connection.transport.abort()
        return None

    async def _connect(self, origin: Origin, seconds: float) -> "_Connection":
        scheme, host, port = origin
        try:
            async with asyncio.timeout(seconds):
                _, connection = await asyncio.get_running_loop().create_connection(
                    partial(_Connection, origin), host, port, ssl=(self._tls or True) if scheme == "https" else None
                )
        except TimeoutError as error:
            raise httpx2.ConnectTimeout("No connection in time.") from error
        except OSError as error:
            raise httpx2.ConnectError(str(error)) from error
        return connection


class _Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, origin: Origin) -> None:
        self.origin = origin
        self.heard = time.monotonic()
        self.exchange: _Exchange | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.heard = time.monotonic()
        if self.exchange is None:
            self.transport.abort()
        else:
            self.exchange.feed(data)

    def connection_lost(self, error: Exception | None) -> None:
        if self.exchange is not None:
            self.exchange.lost(error)


class _Exchange(httpx2.AsyncByteStream):
    """One response. The `on_` methods are the parser's callbacks."""

    def __init__(self, connection: _Connection, stall: float, idle: deque[_Connection]) -> None:
        self.headers: list[tuple[bytes, bytes]] = []
        self._connection = connection
        self._stall = stall
        self._idle = idle
        self._loop = asyncio.get_running_loop()
        self._parser = httptools.HttpResponseParser(self)
        self._status = 0
        self._chunks: list[bytes] = []  # at most one turn of the loop's reads, as the reader waits on nothing else
        self._complete = self._reusable = False
        self._error: httpx2.TransportError | None = None
        self._news: asyncio.Future[None] | None = None
        self._on_news: Callable[[], None] | None = None  # in place of that future, while the body is pushed
        self._watch = self._loop.call_later(stall, self._check_for_stall)
        self._pacer: pacing.ReadPacer | None = None
        connection.exchange, connection.heard = self, time.monotonic()
        if connection.transport.is_closing():
            self.lost(None)
        elif pacing.SUPPORTED and (on_next_tick := pacing.ON_NEXT_TICK.get()):
            self._pacer = pacing.ReadPacer(connection.transport.get_extra_info("socket").fileno(), on_next_tick)

    async def status(self) -> int:
        while not self._status:
            await self._more()
        return self._status

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while self._chunks or not self._complete:
            if self._chunks:
                yield self._take_chunks()
            else:
                await self._more()

    @property
    def is_plain_event_stream(self) -> bool:
        headers = {name.lower(): value.lower() for name, value in self.headers}
        return headers.get(b"content-type", b"").startswith(b"text/event-stream") and b"content-encoding" not in headers

    async def push(self, take: Callable[[bytes], bool]) -> bool:
        """As `feed_body`. `take` runs in the socket's callback, in the caller's context."""
        outcome: asyncio.Future[bool] = self._loop.create_future()

        def on_news() -> None:
            if outcome.done():  # as when the caller is cancelled, and has yet to run
                return
            try:
                if self._chunks and take(self._take_chunks()):
                    outcome.set_result(True)
                elif self._complete:
                    outcome.set_result(False)
                elif self._error is not None:
                    outcome.set_exception(self._error)
            except Exception as error:
                outcome.set_exception(error)

        context = copy_context()
        self._on_news = lambda: context.run(on_news)
        try:
            self._on_news()
            return await outcome
        finally:
            self._on_news = None

    async def aclose(self) -> None:
        self.close()

    def close(self) -> None:
        connection = self._connection
        if connection.exchange is not self:
            return
        connection.exchange = None
        self._watch.cancel()
        self._stop_pacing()
        if self._reusable and self._error is None and not connection.transport.get_write_buffer_size():
            self._idle.append(connection)
            if len(self._idle) > MOST_IDLE:
                self._idle.popleft().transport.abort()
        else:
            connection.transport.abort()

    def feed(self, data: bytes) -> None:
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._error = httpx2.RemoteProtocolError("The response is not HTTP.")
        if self._pacer is not None and not self._connection.transport.is_closing():
            self._pacer.after_read()
        self._wake()

    def lost(self, error: Exception | None) -> None:
        self._stop_pacing()
        framed = any(name.lower() in (b"content-length", b"transfer-encoding") for name, _ in self.headers)
        if self._status and not framed and error is None:
            self._complete = True  # such a body ends where the connection does
        self._error = self._error or httpx2.ReadError("The connection closed before the response ended.")
        self._wake()

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name, value))

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) >= 200:
            self._status = status
        else:
            self.headers.clear()

    def on_body(self, body: bytes) -> None:
        self._chunks.append(body)

    def on_message_complete(self) -> None:
        if self._status:
            self._complete, self._reusable = True, self._parser.should_keep_alive()

    def _stop_pacing(self) -> None:
        if self._pacer is not None:
            self._pacer.close()
            self._pacer = None

    def _take_chunks(self) -> bytes:
        data = b"".join(self._chunks)
        self._chunks.clear()
        return data

    def _more(self) -> asyncio.Future[None]:
        if self._error is not None:
            raise self._error
        self._news = self._loop.create_future()
        return self._news

    def _wake(self) -> None:
        if self._on_news is not None:
            self._on_news()
        elif self._news is not None and not self._news.done():
            self._news.set_result(None)

    def _check_for_stall(self) -> None:
        """One timer that looks back, in place of a new one for every read."""
        left = self._connection.heard + self._stall - time.monotonic()
        if left > 0:
            self._watch = self._loop.call_later(max(left, 0.01), self._check_for_stall)
        else:
            self._error = self._error or httpx2.ReadTimeout("Nothing came in time.")
            self._wake()
