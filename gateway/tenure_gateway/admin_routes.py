"""The operator's routes: deploys, status, metrics, and looking into sessions."""

import asyncio
import os
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import TYPE_CHECKING, Any

import msgspec
from prometheus_client import CONTENT_TYPE_LATEST, REGISTRY, CollectorRegistry, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from tenure_gateway.inputs import read_body, read_json, read_limit, read_number, session_key
from tenure_gateway.releases import cluster_status, request_release
from tenure_gateway.session_routes import json_response
from tenure_gateway.transfer import export_session, import_session
from tenure_protocol import link
from tenure_protocol.database import read_sql
from tenure_protocol.errors import Rejected
from tenure_protocol.link import OPERATOR

if TYPE_CHECKING:
    from tenure_gateway.gateway import Gateway

SQL = read_sql("tenure_gateway", "admin_routes.sql")


class _Deploy(msgspec.Struct, forbid_unknown_fields=True):
    release: str | None = None
    rollback: bool = False


class _Export(StreamingResponse):
    def __init__(self, first: bytes, rest: AsyncGenerator[bytes, None]) -> None:
        async def whole() -> AsyncGenerator[bytes, None]:
            yield first
            async for chunk in rest:
                yield chunk

        super().__init__(whole(), headers={"cache-control": "no-store"}, media_type="application/x-ndjson")
        self._rest = rest

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # Starlette abandons the body of a reader who has left, and this one holds a database connection.
        async with aclosing(self._rest):
            await super().__call__(scope, receive, send)


class AdminRoutes:
    def __init__(self, gateway: "Gateway") -> None:
        self._gateway = gateway
        self._database = gateway.database
        self._metrics = REGISTRY
        if "PROMETHEUS_MULTIPROC_DIR" in os.environ:  # where all of this machine's processes keep theirs
            self._metrics = CollectorRegistry()
            MultiProcessCollector(self._metrics)  # type: ignore[no-untyped-call]
        session = "/v1/admin/sessions/{kind}/{id}"
        self.routes = [
            Route("/metrics", self.metrics),
            Route("/v1/admin/status", self.status),
            Route("/v1/admin/deploy", self.deploy, methods=["POST"]),
            Route("/v1/admin/sessions", self.sessions),
            Route(session, self.inspect),
            Route(f"{session}/state", self.state_at),
            Route(f"{session}/export", self.export),
            Route(f"{session}/import", self.import_, methods=["POST"]),
        ]

    async def metrics(self, request: Request) -> Response:
        if not self._gateway.gate.is_local:
            await self._admit(request)
        return Response(await asyncio.to_thread(generate_latest, self._metrics), media_type=CONTENT_TYPE_LATEST)

    async def status(self, request: Request) -> Response:
        await self._admit(request)
        return _json(await cluster_status(self._database))

    async def deploy(self, request: Request) -> Response:
        await self._admit(request)
        wish = read_json(await read_body(request, self._gateway.settings) or b"{}", _Deploy)
        return _json({"release": await request_release(self._database, wish.release, rollback=wish.rollback)})

    async def sessions(self, request: Request) -> Response:
        await self._admit(request)
        query, limit = request.query_params, read_limit(request.query_params)
        after, text = (query.get(name, "").replace("\0", " ") for name in ("after", "q"))
        found = msgspec.json.decode(await self._database.pool.fetchval(SQL["sessions"], after, text, limit + 1))
        return _json({"sessions": found[:limit], "next": found[limit - 1]["key"] if len(found) > limit else None})

    async def inspect(self, request: Request) -> Response:
        route = self._gateway.route(await self._admit_to_session(request))
        answer = await route.call(link.Read(0, 0, OPERATOR, "inspect"))
        return _json({"log": route.feed.log, "seq": answer.seq, **msgspec.json.decode(answer.body)})

    async def state_at(self, request: Request) -> Response:
        key = await self._admit_to_session(request)
        if (seq := read_number(request.query_params.get("seq"), "`seq`")) is None:
            raise Rejected("bad_message", "Say which state, as ?seq=N.")
        answer = await self._gateway.route(key).call(link.Read(0, 0, OPERATOR, "state_at", seq))
        return json_response(b'{"seq":%d,"state":%b}' % (seq, answer.body))

    async def export(self, request: Request) -> Response:
        chunks = export_session(self._database, await self._admit_to_session(request))
        return _Export(await anext(chunks), chunks)  # one chunk ahead, so that a refusal is still an error status

    async def import_(self, request: Request) -> Response:
        return _json(await import_session(self._database, await self._admit_to_session(request), request.stream()))

    async def _admit(self, request: Request) -> None:
        (await self._gateway.gate.admit(request.headers, request.query_params)).require_operator()

    async def _admit_to_session(self, request: Request) -> str:
        await self._admit(request)
        return session_key(request.path_params["kind"], request.path_params["id"])


def _json(value: Any) -> Response:
    return json_response(msgspec.json.encode(value))
