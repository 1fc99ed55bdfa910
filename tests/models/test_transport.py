"""The HTTP transport, against servers that speak in other ways than the loopback API does."""

import asyncio
import datetime
import gzip
import ssl
from contextlib import asynccontextmanager

import httpx2
import pytest
import uvloop
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tenure.models.port import Usage
from tenure.models.transport import http_client
from tests.support.models import HELLO, sdk_model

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


async def test_a_connection_that_the_server_closed_is_not_used_again():
    async with answering(OK) as port, http_client(url := f"http://127.0.0.1:{port}") as client:
        for _ in range(2):
            assert (await client.get(url, timeout=30)).content == b"hi"
            await asyncio.sleep(0.02)


def test_tls_checks_the_authority_and_the_name(tmp_path, monkeypatch):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), critical=False)
    pem, file = serialization.Encoding.PEM, tmp_path / "test.pem"
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    file.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem) + private)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(file)

    async def check():
        async with answering(OK, tls) as port:
            with pytest.raises(httpx2.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
                await get(f"https://localhost:{port}")
            monkeypatch.setenv("SSL_CERT_FILE", str(file))
            assert await get(f"https://localhost:{port}") == b"hi"
            with pytest.raises(httpx2.ConnectError, match="mismatch"):
                await get(f"https://127.0.0.1:{port}")

    loop = uvloop.new_event_loop()  # as in a worker
    try:
        loop.run_until_complete(check())
    finally:
        loop.close()


async def test_a_proxy_in_the_environment_is_used_unless_the_host_is_exempt(api, provider, monkeypatch):
    monkeypatch.setenv("http_proxy", api.url)
    for exempt in ("", "127.0.0.1"):
        monkeypatch.setenv("no_proxy", exempt)
        async with sdk_model(api, provider) as model:
            await model.stream(HELLO, [].append, Usage())
    assert [call.target.startswith("http://") for call in api.calls] == [True, False]
