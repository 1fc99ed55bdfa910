"""The shape of an HTTP answer, and of a refusal."""

from http import HTTPStatus
from typing import Any

import msgspec
from starlette.responses import Response

from tenure_protocol.errors import STATUS, Rejected

APPLICATION_ERROR = 422


def json_response(body: bytes | dict[str, Any], status: int = 200) -> Response:
    encoded = body if isinstance(body, bytes) else msgspec.json.encode(body)
    return Response(encoded, status, {"cache-control": "no-store"}, "application/json")


def error_response(refusal: Rejected, status: int | None = None) -> Response:
    status = status or STATUS.get(refusal.code, APPLICATION_ERROR)
    response = json_response({"code": refusal.code, "message": refusal.message}, status)
    if refusal.retry:
        response.headers["retry-after"] = "1"
    if status == 401:
        response.headers["www-authenticate"] = "Bearer"
    return response


def turned_away(refusal: Rejected) -> bytes:
    """The same on the wire, for a connection that never reaches a route and is closed behind it."""
    response = error_response(refusal)
    line = f"HTTP/1.1 {response.status_code} {HTTPStatus(response.status_code).phrase}\r\nconnection: close\r\n"
    return b"".join([line.encode(), *(b"%b: %b\r\n" % field for field in response.raw_headers), b"\r\n", response.body])
