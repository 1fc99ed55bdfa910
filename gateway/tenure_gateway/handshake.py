"""From an upgrade request to a ClientSocket, or to a refusal that says why."""

import asyncio
import re
from typing import TYPE_CHECKING, Any, cast
from urllib.parse import unquote

import structlog
from starlette.datastructures import Headers, QueryParams
from websockets.http11 import Request, Response
from websockets.server import ServerProtocol

from tenure_gateway.client_socket import ClientSocket, Lingering, last_words
from tenure_gateway.inputs import read_cursor, session_key
from tenure_gateway.responses import turn_away
from tenure_protocol.errors import Rejected, close_code_for

if TYPE_CHECKING:
    from tenure_gateway.gateway import Gateway

_PATH = re.compile(r"/v1/sessions/([^/]*)/([^/]*)/ws")

log = structlog.get_logger()


class _Refused(Lingering):
    def __init__(self, transport: asyncio.Transport, last_words: bytes, guests: set[object]) -> None:
        super().__init__(transport, last_words)
        self._guests = guests
        guests.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._guests.discard(self)
        super().connection_lost(exc)


class Handshake(asyncio.Protocol):
    """What uvicorn hands a connection to, as its `ws` protocol, with the request in one piece."""

    def __init__(self, app_state: dict[str, Any], **_: object) -> None:
        self._gateway: Gateway = app_state["gateway"]
        self._guests: set[object] = app_state["guests"]

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._transport.pause_reading()
        self._guests.add(self)
        self._gateway.tasks.spawn(self._open(data))

    async def _open(self, data: bytes) -> None:
        try:
            async with self._gateway.handshakes:  # a crowd comes in over many turns, between others' actions
                await asyncio.sleep(0)
            await self._answer(data)
        except Exception as error:  # nothing else would ever close a connection that is not being read
            log.error("handshake_failed", exc_info=error)
            self._transport.abort()
        finally:
            self._guests.discard(self)

    async def _answer(self, data: bytes) -> None:
        core = ServerProtocol()
        core.receive_data(data)
        request = next(iter(core.events_received()), None)
        if not isinstance(request, Request) or not request.path.isascii():
            return turn_away(self._transport, Rejected("bad_message", "This is not a valid WebSocket request."))
        path, _, query = request.path.partition("?")
        headers = Headers(
            raw=[(k.lower().encode(), v.encode(errors="replace")) for k, v in request.headers.raw_items()]
        )
        try:
            self._gateway.gate.check_source(headers)
            if (place := _PATH.fullmatch(path)) is None:
                raise Rejected("not_found", "A session's socket is at /v1/sessions/{kind}/{id}/ws.")
            self._gateway.check_room()
        except Rejected as refusal:
            return turn_away(self._transport, refusal)
        response = core.accept(request)
        if response.status_code != 101:
            return turn_away(self._transport, Rejected("bad_message", response.body.decode().strip()))
        await self._let_in(response, unquote(place[1]), unquote(place[2]), headers, QueryParams(query))

    async def _let_in(self, accepted: Response, kind: str, id: str, headers: Headers, query: QueryParams) -> None:
        """A browser cannot see why an upgrade failed, so from here a refusal is sent over the socket."""
        gateway, transport, guests = self._gateway, self._transport, self._guests
        try:
            grant = await gateway.gate.admit(headers, query)
            grant.require(key := session_key(kind, id), "read")
            cursor = read_cursor(query)
            gateway.check_room()
        except Rejected as refusal:
            if not transport.is_closing():
                _Refused(transport, accepted.serialize() + last_words(close_code_for(refusal.code), refusal), guests)
            return
        if transport.is_closing():
            return
        guests.discard(self)
        socket = ClientSocket(gateway, key, grant, transport)
        socket.write(accepted.serialize())
        try:
            await socket.join(*cursor)
        except Rejected as refusal:
            socket.refuse(refusal)
