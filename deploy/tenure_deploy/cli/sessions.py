"""`tenure sessions`."""

from datetime import datetime
from typing import Annotated, Any
from urllib.parse import urlencode

import typer

from tenure_deploy.cli.common import AsJson, show, show_json
from tenure_deploy.cli.server import DEFAULT_DATA_DIR, DataDir, Token, Url, find_server

_PAGE = 200


def sessions(
    text: Annotated[
        str, typer.Argument(metavar="TEXT", show_default="all", help="List those whose KIND/ID holds this.")
    ] = "",
    limit: Annotated[int, typer.Option(min=0, help="The most to list; 0 for all.")] = 100,
    after: Annotated[str, typer.Option(metavar="KIND/ID", show_default="the start", help="List from here on.")] = "",
    as_json: AsJson = False,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    url: Url = "",
    token: Token = "",
) -> None:
    """List the stored sessions, by name."""
    server = find_server(data_dir, url, token)
    found: list[dict[str, Any]] = []
    cursor: str | None = after
    while cursor is not None and (not limit or len(found) < limit):
        query = {"q": text, "after": cursor, "limit": min(_PAGE, limit - len(found)) if limit else _PAGE}
        page = server.request("GET", f"/v1/admin/sessions?{urlencode(query, errors='replace')}")
        found += page["sessions"]
        cursor = page["next"]
    if as_json:
        return show_json({"sessions": found, "next": cursor})
    if not found:
        return show(f"No session's name holds {text!r}." if text else "There are no sessions.")
    width = max(len("SESSION"), *(len(session["key"]) for session in found))
    show(f"{'SESSION':{width}}  {'SEQ':>9}  {'CHANGED':19}  LOADED")
    for session in found:
        loaded = f"release {session['release']}" if session["worker"] else "no"
        show(f"{session['key']:{width}}  {session['seq']:>9}  {_local_time(session['updated_at'])}  {loaded}")
    if cursor is not None:
        show(f"For more, pass --after {cursor} or --limit 0.")


def _local_time(at: str) -> str:
    return f"{datetime.fromisoformat(at).astimezone():%Y-%m-%d %H:%M:%S}"
