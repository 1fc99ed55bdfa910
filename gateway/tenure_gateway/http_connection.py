"""uvicorn's HTTP connection, with bounds on what a peer can cost before it has said anything."""

import asyncio
from typing import TYPE_CHECKING

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from tenure_gateway.rate import RateLimit

if TYPE_CHECKING:
    from tenure_gateway.gateway import Gateway

MAX_HEAD = 64 * 1024
SPARE_CONNECTIONS = 1000  # beyond the cap on sockets and streams, so that plain requests and probes still get through
_FULL = b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\ncontent-length: 0\r\nconnection: close\r\n\r\n"


class HttpConnection(HttpToolsProtocol):
    gateway: "Gateway"
    _deadline: asyncio.TimerHandle | None = None
    _head_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        gateway = self.gateway
        self._settings = gateway.settings
        # A handler finds these as request.state.
        self.app_state = {"gateway": gateway, "transport": transport, "rate": RateLimit(gateway.settings)}
        super().connection_made(transport)
        self._await_head()
        if len(self.connections) > gateway.settings.max_connections + SPARE_CONNECTIONS:
            transport.write(_FULL)
            transport.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self._got_head()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if self._deadline is not None:
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD and not self.transport.is_closing():
                self.send_400_response("The request's headers are too long.")

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._await_head()

    def on_headers_complete(self) -> None:
        self._got_head()
        super().on_headers_complete()

    def on_response_complete(self) -> None:
        super().on_response_complete()
        if self.cycle.response_complete and not self.transport.is_closing():
            # Any byte ends uvicorn's own wait for the next request, even one that starts none.
            self._await_head(self.timeout_keep_alive)

    def handle_websocket_upgrade(self) -> None:
        super().handle_websocket_upgrade()
        self.parser = None  # type: ignore[assignment]  # it refers back to us, and would keep both in memory

    def _await_head(self, extra: float = 0.0) -> None:
        self._got_head()
        self._deadline = self.loop.call_later(self._settings.handshake_timeout + extra, self.transport.abort)

    def _got_head(self) -> None:
        if self._deadline is not None:
            self._deadline.cancel()
        self._deadline, self._head_bytes = None, 0
