"""The HTTP transport, against servers that speak in other ways than the loopback API does."""

import asyncio
import gzip
from contextlib import asynccontextmanager, suppress
from contextvars import ContextVar

import httpx2
import pytest

from tenure.models.port import Usage
from tenure.models.proxies import proxy_for
from tenure.models.transport import feed_body, http_client
from tenure_protocol.errors import StartupError
from tests.support.model_server import Gate
from tests.support.models import HELLO, ask, sdk_model
from tests.support.tls import localhost_tls, on_uvloop

OK = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nhi"
ZIPPED = gzip.compress(b"hi", mtime=0)  # it is part of a test's id, which every pytest process must agree on


@asynccontextmanager
async def answering(response, tls=None):
    """Answers one request on each connection, and closes it."""

    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(response)
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0, ssl=tls) as server:
        yield server.sockets[0].getsockname()[1]


async def get(url):
    async with http_client(url) as client:
        return (await client.get(url, timeout=30)).content


@pytest.mark.parametrize(
    "response",
    [
        OK,
        b"HTTP/1.0 200 OK\r\n\r\nhi",
        b"HTTP/1.1 103 Early Hints\r\nlink: </x>\r\n\r\n" + OK,
        b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\nh\r\n1\r\ni\r\n0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\ncontent-encoding: gzip\r\ncontent-length: %d\r\n\r\n%b" % (len(ZIPPED), ZIPPED),
    ],
)
async def test_every_framing_of_a_body_is_read(response):
    async with answering(response) as port:
        assert await get(f"http://127.0.0.1:{port}") == b"hi"


@pytest.mark.parametrize(
    "response", [b"", b"SSH-2.0\r\n", OK[:-1], b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\nh\r\n"]
)
async def test_a_response_that_is_cut_or_is_not_http_is_an_error(response):
    async with answering(response) as port:
        with pytest.raises((httpx2.ReadError, httpx2.RemoteProtocolError)):
            await get(f"http://127.0.0.1:{port}")


EVENTS = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream; charset=utf-8\r\n"
CHUNKED = EVENTS + b"transfer-encoding: chunked\r\n\r\n1\r\nh\r\n1\r\ni\r\n"


async def fed(response, take):
    async with (
        answering(response) as port,
        http_client(url := f"http://127.0.0.1:{port}") as client,
        client.stream("GET", url, timeout=30) as answer,
    ):
        return await feed_body(answer, take)


@pytest.mark.parametrize(
    "response",
    [
        OK,
        EVENTS + b"\r\nhi",
        CHUNKED + b"0\r\n\r\n",
        EVENTS + b"Content-Encoding: gzip\r\ncontent-length: %d\r\n\r\n%b" % (len(ZIPPED), ZIPPED),
    ],
)
async def test_a_body_is_fed_decoded_to_its_end(response):
    chunks = []
    assert await fed(response, chunks.append) is False
    assert b"".join(chunks) == b"hi"


async def test_a_fed_body_that_is_cut_is_an_error_unless_its_taker_had_enough():
    chunks = []
    with pytest.raises(httpx2.ReadError):
        await fed(CHUNKED, chunks.append)
    assert b"".join(chunks) == b"hi"
    assert await fed(CHUNKED, lambda chunk: True) is True


async def test_a_taker_runs_in_its_callers_context_and_hears_nothing_once_that_is_cancelled():
    name, heard, writers = ContextVar("name", default="the connection's"), asyncio.Queue(), asyncio.Queue()

    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(EVENTS + b"\r\n")
        writers.put_nowait((reader, writer))

    async def read(url):
        async with http_client(url) as client, client.stream("GET", url, timeout=30) as response:
            name.set("the caller's")
            await feed_body(response, lambda chunk: heard.put_nowait((chunk, name.get())))

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        task = asyncio.create_task(read(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"))
        reader, writer = await writers.get()
        for chunk in (b"a", b"b"):
            writer.write(chunk)
            assert await heard.get() == (chunk, "the caller's")
        writer.write(b"c")
        task.cancel()
        with suppress(ConnectionResetError):
            assert await reader.read() == b""
        writer.close()
    assert heard.empty()


async def test_a_connection_that_the_server_closed_is_not_used_again():
    async with answering(OK) as port, http_client(url := f"http://127.0.0.1:{port}") as client:
        for _ in range(2):
            assert (await client.get(url, timeout=30)).content == b"hi"
            await asyncio.sleep(0.02)


def test_tls_checks_the_authority_and_the_name(tmp_path, monkeypatch):
    tls, file = localhost_tls(tmp_path)

    async def check():
        async with answering(OK, tls) as port:
            with pytest.raises(httpx2.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
                await get(f"https://localhost:{port}")
            monkeypatch.setenv("SSL_CERT_FILE", str(file))
            assert await get(f"https://localhost:{port}") == b"hi"
            with pytest.raises(httpx2.ConnectError, match="mismatch"):
                await get(f"https://127.0.0.1:{port}")

    on_uvloop(check())


async def test_a_proxy_in_the_environment_is_used_unless_the_host_is_exempt(api, provider, monkeypatch):
    monkeypatch.setenv("http_proxy", api.url)
    for exempt in ("", "127.0.0.1"):
        monkeypatch.setenv("no_proxy", exempt)
        async with sdk_model(api, provider) as model:
            await model.stream(HELLO, [].append, Usage())
    assert [call.target.startswith("http://") for call in api.calls] == [True, False]


@asynccontextmanager
async def socks_proxy(to):
    """A SOCKS 5 proxy that leads only to the loopback port `to`. Yields its port and the ports that were asked for."""
    asked = []

    async def pipe(reader, writer):
        with suppress(ConnectionError):  # a client that leaves with bytes unread sends a reset
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()

    async def serve(reader, writer):
        await reader.readexactly((await reader.readexactly(2))[1])
        writer.write(b"\5\0")
        asked.append(int.from_bytes((await reader.readexactly(10))[8:]))
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", to)
        writer.write(b"\5\0\0\1" + bytes(6))
        await asyncio.gather(pipe(reader, far_writer), pipe(far_reader, writer))

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1], asked


@pytest.mark.parametrize("scheme", ["socks5", "socks5h", "socks"])
async def test_a_socks_proxy_carries_calls_and_their_cancellation(api, monkeypatch, scheme):
    api.script("Hi", ["Half", gate := Gate()])
    async with socks_proxy(to := httpx2.URL(api.url).port) as (port, asked):
        monkeypatch.setenv("ALL_PROXY", f"{scheme}://127.0.0.1:{port}")
        async with sdk_model(api) as model:
            assert ((await ask(model)).text, asked) == ("Hi", [to])
            task = asyncio.create_task(ask(model))
            await gate.reached()
            task.cancel()
            assert await api.calls[1].ended() == "aborted"
            await asyncio.wait([task])


def test_a_proxy_that_cannot_be_used_matters_only_if_it_would_be(monkeypatch):
    target = httpx2.URL("http://127.0.0.1:11434/v1")
    monkeypatch.setenv("ALL_PROXY", "socks4://ada:secret@127.0.0.1:1080")
    with pytest.raises(StartupError, match=r"ALL_PROXY must be.*NO_PROXY") as raised:
        proxy_for(target)
    assert "secret" not in str(raised.value)
    for exempt in ("a.example, 127.0.0.0/8", "http://127.0.0.1:11434", "localhost,*"):
        monkeypatch.setenv("NO_PROXY", exempt)
        assert proxy_for(target) is None
    monkeypatch.setenv("NO_PROXY", "10.0.0.0/8,*.example,https://127.0.0.1,")
    monkeypatch.setenv("HTTP_PROXY", "127.0.0.1:3128")
    assert proxy_for(target).url == "http://127.0.0.1:3128"
