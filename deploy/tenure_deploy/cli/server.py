"""How every command finds a server: a local one by its data folder, a remote one by URL and token."""

import json
import os
from dataclasses import dataclass, field
from typing import Annotated, Any
from urllib.parse import urlsplit

import typer

from tenure_deploy.configuration import is_loopback
from tenure_deploy.data_folder import DataFolder
from tenure_protocol.errors import Rejected, StartupError
from tenure_protocol.settings import Settings

DEFAULT_DATA_DIR = Settings().data_dir
_TIMEOUT = 40.0  # longer than a gateway waits before it answers `unavailable`

DataDir = Annotated[str, typer.Option("--data-dir", envvar="TENURE_DATA_DIR", help="A local server's data folder.")]
Url = Annotated[
    str, typer.Option("--url", envvar="TENURE_URL", show_default="the local server", help="A remote server's URL.")
]
Token = Annotated[
    str, typer.Option("--token", envvar="TENURE_TOKEN", show_default="the admin token", help="The token to present.")
]


@dataclass(frozen=True)
class Server:
    url: str
    token: str = field(repr=False)

    def request(self, method: str, path: str, body: object = None, headers: dict[str, str] | None = None) -> Any:
        """The answer's JSON. Raises Rejected with the server's error, or `unavailable` if there was no answer."""
        import http.client
        import urllib.error
        import urllib.request

        request = urllib.request.Request(
            self.url + path,
            data=None if body is None else json.dumps(body).encode(),
            headers={"Content-Type": "application/json", **(headers or {})},
            method=method,
        )
        if self.token:
            request.add_unredirected_header("Authorization", f"Bearer {self.token}")
        proxies: dict[str, str] | None = {} if is_loopback(urlsplit(self.url).hostname or "") else None
        opener = urllib.request.build_opener(urllib.request.ProxyHandler(proxies))
        try:
            with opener.open(request, timeout=_TIMEOUT) as response:
                return json.loads(response.read() or b"null")
        except urllib.error.HTTPError as error:
            raise self._refusal(error.code, error.read()) from None
        except (OSError, http.client.HTTPException) as error:
            reason = getattr(error, "reason", error)
            raise Rejected("unavailable", f"Cannot reach {self.url}: {reason}. Is the server running?") from None
        except ValueError:
            raise Rejected("bad_message", f"{self.url} did not answer with JSON. Is it a Tenure server?") from None

    def _refusal(self, status: int, body: bytes) -> Rejected:
        try:
            answer = json.loads(body)
            return Rejected(answer["code"], answer["message"])
        except (ValueError, KeyError, TypeError):  # a proxy's page
            return Rejected("unavailable" if status >= 500 else "bad_message", f"{self.url} answered HTTP {status}.")


def find_server(data_dir: str, url: str, token: str) -> Server:
    """The data folder's admin token is sent only to the server that wrote it."""
    token = token.strip()
    if not (token.isascii() and token.isprintable()):
        raise StartupError("--token holds characters that no token has. Check how it was copied.")
    if url:
        return Server(_base_url(url), token or os.environ.get("TENURE_ADMIN_TOKEN", "").strip())
    folder = DataFolder(data_dir)
    try:
        address, token = folder.address(), token or folder.admin_token()
    except OSError as error:
        raise StartupError(f"Cannot read {folder.path}: {error.strerror}. Run this as the server's user.") from None
    if address is None:
        raise StartupError(
            f"No server is running from {folder.path}. Start one with `tenure up`, or pass --data-dir or --url."
        )
    return Server(address["url"], token)


def _base_url(url: str) -> str:
    url = url.strip().rstrip("/")
    try:
        parts = urlsplit(url if "://" in url else f"http://{url}")
        scheme = {"ws": "http", "wss": "https"}.get(parts.scheme, parts.scheme)
        if scheme in ("http", "https") and parts.hostname and parts.port != 0 and parts.username is None:
            return f"{scheme}://{parts.netloc}{parts.path.rstrip('/')}"
    except ValueError:
        pass
    raise StartupError("--url must look like https://tenure.example.com or http://127.0.0.1:8700.")
