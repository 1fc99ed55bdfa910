"""What a machine without gateways serves on its port: probes, metrics, and the operator's two routes."""

import asyncio
import hmac
import json
import socket
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec
import uvicorn
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from tenure_deploy.configuration import has_auth, is_loopback
from tenure_deploy.supervisor import Supervisor
from tenure_gateway.releases import cluster_status, request_release
from tenure_protocol.database import DATABASE_ERRORS, Database
from tenure_protocol.errors import STATUS, Rejected
from tenure_protocol.settings import Settings

_MAX_BODY = 4096
_Handler = Callable[[Request], Awaitable[Response]]


class _Deploy(msgspec.Struct, forbid_unknown_fields=True):
    release: str | None = None
    rollback: bool = False


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals belong to the supervisor."""
        yield


async def serve_probes(
    settings: Settings, listener: socket.socket, database: Database, supervisor: Supervisor, metrics_folder: Path
) -> None:
    registry = CollectorRegistry()
    MultiProcessCollector(registry, str(metrics_folder))  # type: ignore[no-untyped-call]

    def require_admin(request: Request) -> None:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not hmac.compare_digest(token.encode(), settings.admin_token.encode()):
            raise Rejected("unauthorized", "This needs the admin token, as `Authorization: Bearer TOKEN`.")

    async def healthz(request: Request) -> Response:
        return JSONResponse({"status": "ok"})

    async def readyz(request: Request) -> Response:
        if not supervisor.is_ready:
            raise Rejected("unavailable", "This machine's workers are not serving.")
        return JSONResponse({"status": "ok"})

    async def metrics(request: Request) -> Response:
        if has_auth(settings) or not (is_loopback(settings.host) and is_loopback(request.url.hostname or "")):
            require_admin(request)
        return Response(await asyncio.to_thread(generate_latest, registry), media_type=CONTENT_TYPE_LATEST)

    async def status(request: Request) -> Response:
        require_admin(request)
        return JSONResponse(await cluster_status(database))

    async def deploy(request: Request) -> Response:
        require_admin(request)
        wish = await _read_deploy(request)
        return JSONResponse({"release": await request_release(database, wish.release, rollback=wish.rollback)})

    async def elsewhere(request: Request) -> Response:
        raise Rejected("not_found", "This machine runs only workers. Clients connect to one with gateways.")

    routes = [
        Route("/healthz", _answering(healthz)),
        Route("/readyz", _answering(readyz)),
        Route("/metrics", _answering(metrics)),
        Route("/v1/admin/status", _answering(status)),
        Route("/v1/admin/deploy", _answering(deploy), methods=["POST"]),
        Route("/{path:path}", _answering(elsewhere), methods=["GET", "POST", "DELETE"]),
    ]
    config = uvicorn.Config(
        Starlette(routes=routes), lifespan="off", ws="none", log_config=None, access_log=False, limit_concurrency=256
    )
    await _Server(config).serve([listener])


def _answering(handler: _Handler) -> _Handler:
    async def answer(request: Request) -> Response:
        try:
            return await handler(request)
        except Rejected as error:
            code, message = error.code, error.message
        except DATABASE_ERRORS:
            code, message = "unavailable", "The database is not answering."
        return JSONResponse({"code": code, "message": message}, STATUS[code])

    return answer


async def _read_deploy(request: Request) -> _Deploy:
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > _MAX_BODY:
            raise Rejected("too_large", f"A deploy request is at most {_MAX_BODY} bytes.")
    try:
        return msgspec.convert(json.loads(body or b"{}"), _Deploy)  # json detects UTF-16 and a byte-order mark
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise Rejected("bad_message", f'Send {{"release": NAME or null, "rollback": false}}: {error}') from None
