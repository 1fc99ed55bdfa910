"""The HTTP application: its routes, who may call from where, and the shape of an error."""

from typing import TYPE_CHECKING

import msgspec
import structlog
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route, Router
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tenure_gateway.admin_routes import AdminRoutes
from tenure_gateway.pages import page_routes
from tenure_gateway.session_routes import SessionRoutes, json_response
from tenure_protocol.database import DATABASE_ERRORS
from tenure_protocol.errors import STATUS, Rejected

if TYPE_CHECKING:
    from tenure_gateway.gateway import Gateway

APPLICATION_ERROR = 422

log = structlog.get_logger()


def routes(gateway: "Gateway") -> list[Route]:
    async def healthz(request: Request) -> Response:
        return json_response(b'{"status":"ok"}')

    async def readyz(request: Request) -> Response:
        gateway.check_room()
        if not gateway.directory.in_touch:
            raise Rejected("unavailable", "The database cannot be reached.")
        if gateway.directory.choose() is None:
            raise Rejected("unavailable", "No worker can be reached.")
        return await healthz(request)

    async def schema(request: Request) -> Response:
        await gateway.gate.admit(request.headers, request.query_params)
        if (worker := gateway.directory.choose()) is None or worker.schema is None:
            raise Rejected("unavailable", "No worker can be reached.")
        return json_response(worker.schema)

    own = [Route("/healthz", healthz), Route("/readyz", readyz), Route("/v1/schema", schema)]
    return [*SessionRoutes(gateway).routes, *own, *AdminRoutes(gateway).routes, *page_routes()]


def web_app(gateway: "Gateway") -> ASGIApp:
    served = routes(gateway)
    router = Router(served, redirect_slashes=False)

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        started = False

        async def watched_send(message: Message) -> None:
            nonlocal started
            started = True
            await send(message)

        scope["app"] = app  # with this, the router raises for an unknown path and does not answer in plain text
        try:
            is_public = not scope["path"].startswith(("/v1/", "/metrics"))
            gateway.gate.check_source(Headers(scope=scope), any_origin=is_public)
            await router(scope, receive, watched_send)
        except Exception as error:
            response = _error_response(error)
            if response.status_code == 405:  # the router knows the methods of only the first route with this path
                here = [route for route in served if route.path_regex.match(scope["path"])]
                response.headers["allow"] = ", ".join(sorted({each for route in here for each in route.methods or ()}))
            if not started:
                await response(scope, receive, send)

    if not gateway.gate.origins:
        return app
    return CORSMiddleware(
        app,
        allow_origins=gateway.gate.origins,
        allow_methods=["GET", "POST", "DELETE"],
        allow_headers=["Authorization", "Idempotency-Key", "Last-Event-ID", "Cache-Control"],
        expose_headers=["Retry-After"],
    )


def _error_response(error: Exception) -> Response:
    refusal = _refusal_for(error)
    body = msgspec.json.encode({"code": refusal.code, "message": refusal.message})
    status = error.status_code if isinstance(error, HTTPException) else STATUS.get(refusal.code, APPLICATION_ERROR)
    response = json_response(body, status)
    if refusal.retry:
        response.headers["retry-after"] = "1"
    if status == 401:
        response.headers["www-authenticate"] = "Bearer"
    return response


def _refusal_for(error: Exception) -> Rejected:
    if isinstance(error, Rejected):
        return error
    if isinstance(error, HTTPException):
        if error.status_code == 404:
            return Rejected("not_found", "There is no such route. A session is at /v1/sessions/{kind}/{id}.")
        return Rejected("bad_message", "This route does not take that method.")
    if isinstance(error, ClientDisconnect):
        return Rejected("bad_message", "The body did not arrive in full.")
    log.error("request_failed", exc_info=error)
    if isinstance(error, DATABASE_ERRORS):
        return Rejected("unavailable", "The database is not answering. Try again.")
    return Rejected("internal", "The request failed. The server's log has the cause.")
