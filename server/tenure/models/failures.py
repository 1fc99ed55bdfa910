"""From what a provider or the network did to a ModelError, which says whether to try again."""

import re
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime

import httpx2

from tenure.models.port import CONTEXT_OVERFLOW, ModelError
from tenure_protocol.values import mend_text

# No code for this is shared by the APIs and the servers that imitate them, so the wording has to do.
_OVERFLOW = re.compile(
    r"(prompt|input) is too long|context[ _](length|window|size|limit)|maximum model length|too many total text bytes",
    re.IGNORECASE,
)
# An error inside a 200 has only its type.
_STATUS_OF_TYPE = {
    "invalid_request_error": 400,
    "authentication_error": 401,
    "billing_error": 402,
    "permission_error": 403,
    "not_found_error": 404,
    "request_too_large": 413,
    "rate_limit_error": 429,
    "rate_limit_exceeded": 429,
}


class Refusals:
    """Reads one provider's error bodies. What it returns is shown to clients, so the key is kept out."""

    def __init__(self, key: str, variable: str) -> None:
        self._key = key
        self._variable = variable

    def of_response(self, response: httpx2.Response, body: object) -> ModelError:
        return self._classify(response.status_code, f"HTTP {response.status_code}", body, response.headers)

    def in_stream(self, body: object) -> ModelError:
        error = _error_in(body)
        code = error.get("code")
        status = code if isinstance(code, int) else _STATUS_OF_TYPE.get(str(error.get("type")), 500)
        return self._classify(status, "in mid-reply", body, {})

    def _classify(self, status: int, where: str, body: object, headers: Mapping[str, str]) -> ModelError:
        error = _error_in(body)
        kind = error.get("code") if isinstance(error.get("code"), str) else error.get("type")
        cause = self._quote(f"{where}, {kind}" if kind else where)
        detail = f"({cause}): {self._quote(str(error.get('message') or 'no reason given'))}"
        if status == 401:  # its message may quote a part of the key
            message = f"Authentication failed: the model API refused the API key ({cause}). Check {self._variable}."
            return ModelError("unauthorized", message)
        if status in (402, 403) or kind == "insufficient_quota":
            return ModelError("unauthorized", f"The model API refused this account {detail}")
        wait = _retry_after(headers)
        if status == 429:
            message = f"The model API is limiting the rate of calls {detail}"
            return ModelError("rate_limited", message, transient=True, retry_after=wait)
        if status == 413 or _OVERFLOW.search(detail):
            return ModelError(CONTEXT_OVERFLOW, f"The prompt does not fit the model's context window {detail}")
        if status in (408, 409) or status >= 500:
            message = f"The model API is overloaded or failing {detail}"
            return ModelError("overloaded", message, transient=True, retry_after=wait)
        return ModelError("bad_request", f"The model API refused the request {detail}")

    def _quote(self, text: str) -> str:
        if len(self._key) >= 8:  # a shorter one is a placeholder, and may be a common word
            text = text.replace(self._key, "[key]")
        return mend_text(" ".join(text[:400].split()))


def connection_failure(error: BaseException) -> ModelError:
    """The error's own text may hold the URL, with a password in it, so only its type is named."""
    if isinstance(error, httpx2.ReadTimeout | httpx2.WriteTimeout):
        return ModelError("timeout", "The model API stalled: nothing came for too long.", transient=True)
    return broken_off(f"The connection to the model API failed ({type(error).__name__}).")


def broken_off(message: str = "The model API's stream ended before the reply did.") -> ModelError:
    return ModelError("unreachable", message, transient=True)


def _error_in(body: object) -> dict[str, object]:
    if isinstance(body, dict):
        body = body.get("error") or body
    return body if isinstance(body, dict) else {"message": body}


def _retry_after(headers: Mapping[str, str]) -> float:
    for name, unit in (("retry-after-ms", 0.001), ("retry-after", 1.0)):
        with suppress(KeyError, ValueError):
            return max(0.0, float(headers[name]) * unit)
    with suppress(KeyError, ValueError):
        return max(0.0, parsedate_to_datetime(headers["retry-after"]).timestamp() - time.time())
    return 0.0
