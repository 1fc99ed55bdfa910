"""`tenure deploy`: asks for a release and follows it."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from tenure_deploy.cli.server import DEFAULT_DATA_DIR, DataDir, Server, Token, Url, find_server
from tenure_deploy.cli.status import counted, describe_refusals
from tenure_protocol.errors import Rejected, TenureError

_POLL = 0.2
_PATIENCE = 60.0  # with a server that has stopped answering


def deploy(
    release: Annotated[
        str | None,
        typer.Option(metavar="NAME", show_default="the application on disk", help="A folder under --releases-dir."),
    ] = None,
    rollback: Annotated[bool, typer.Option("--rollback", help="Go back to the code that was served before.")] = False,
    wait: Annotated[
        float, typer.Option(min=0, help="Seconds to follow the old workers as they drain; inf for all the way.")
    ] = 5.0,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 1 also if the release has refused a session by then.")
    ] = False,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    url: Url = "",
    token: Token = "",
) -> None:
    """Start a new release on every machine. If it fails to start, the old one serves on and this exits with 1."""
    server = find_server(data_dir, url, token)
    number = server.request("POST", "/v1/admin/deploy", {"release": release, "rollback": rollback})["release"]
    try:
        with _progress() as show:
            _follow_start(server, number, show)
        print(f"Release {number} is live: new sessions go to it.", flush=True)
        with _progress() as show:
            cluster = _follow_drain(server, number, wait, show)
    except KeyboardInterrupt:
        print(f"Release {number} goes on without this command. See `tenure status`.", file=sys.stderr)
        raise typer.Exit(130) from None
    if old := _old_workers(cluster, number):
        print(f"{_describe_drain(old)}. Each exits once it is empty; see `tenure status`.")
    else:
        print("The old workers have exited.")
    for line in describe_refusals(cluster):
        print(line)
    if strict and cluster["refused_count"]:
        raise typer.Exit(1)


def _follow_start(server: Server, number: int, show: Callable[[str], None]) -> None:
    for cluster in _statuses(server):
        release = next((release for release in cluster["releases"] if release["id"] == number), None)
        if release is None:
            raise TenureError(f"Release {number} has been followed by many others. See `tenure status`.")
        if release["state"] == "abandoned":
            serving = f"\nRelease {cluster['release']} is still the current one." if cluster["release"] else ""
            raise TenureError(f"Release {number} was abandoned: {release['error']}{serving}")
        if release["activated_at"]:
            return
        if release["state"] == "waiting":
            show(f"Release {number} is waiting for its turn")
        else:
            hosts = (m for m in cluster["machines"] if m["build"] == release["build"] and m["state"] != "leaving")
            ready = sum(worker["release"] == number for worker in cluster["workers"])
            show(f"Release {number} is starting: {ready} of {sum(host['workers'] for host in hosts)} workers ready")


def _follow_drain(server: Server, number: int, wait: float, show: Callable[[str], None]) -> dict[str, Any]:
    deadline, statuses = time.monotonic() + wait, _statuses(server)
    while True:
        cluster = next(statuses)
        old = _old_workers(cluster, number)
        # An old worker keeps a session that the new release refused, so waiting for that one would never end.
        if all(0 < worker["sessions"] <= worker["kept"] for worker in old) or time.monotonic() >= deadline:
            return cluster
        show(_describe_drain(old))


def _old_workers(cluster: dict[str, Any], number: int) -> list[dict[str, Any]]:
    return [worker for worker in cluster["workers"] if worker["release"] < number]


def _describe_drain(old: list[dict[str, Any]]) -> str:
    return f"Draining {counted(sum(w['sessions'] for w in old), 'session')} from {counted(len(old), 'old worker')}"


def _statuses(server: Server) -> Iterator[dict[str, Any]]:
    """Rides out a gateway's or the database's restart."""
    answered_at = time.monotonic()
    while True:
        try:
            cluster = server.request("GET", "/v1/admin/status")
        except Rejected as error:
            if not error.retry or time.monotonic() - answered_at > _PATIENCE:
                raise
        else:
            answered_at = time.monotonic()
            yield cluster
        time.sleep(_POLL)


@contextmanager
def _progress() -> Iterator[Callable[[str], None]]:
    """One live line on a terminal; elsewhere, a line for each change."""
    if sys.stdout.isatty():
        from rich.console import Console

        with Console().status("") as spinner:
            yield spinner.update
        return
    last = ""

    def show(line: str) -> None:
        nonlocal last
        if line != last:
            print(line, flush=True)
        last = line

    yield show
