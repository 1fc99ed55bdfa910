"""The cluster's workers, a link to each, and the choice among them."""

import asyncio
import math
import os
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import structlog

from tenure_protocol.errors import StartupError
from tenure_protocol.runtime.database import DATABASE_ERRORS, STALLED, Database, HeldConnection, read_sql
from tenure_protocol.runtime.logs import describe
from tenure_protocol.runtime.owner_hints import OwnerHints
from tenure_protocol.runtime.process import Tasks, wait_at_most
from tenure_protocol.runtime.settings import Launch
from tenure_protocol.runtime.worker_link import WorkerLink, trusting

SQL = read_sql("tenure_gateway.routing", "directory.sql")

POLL = 0.5
QUERY_TIMEOUT = 2.0
SUPERVISOR_GRACE = 1.0  # a dead worker's supervisor has this long to record why it died, and to end its lease
FIREWALLED_AFTER = 2.5  # seconds of refused connections, from a worker that has kept its lease

log = structlog.get_logger()


@dataclass
class _Worker:
    address: str
    release: int
    sessions: int = 0
    active: bool = False
    serving: bool = False
    saturated: bool = False
    link: WorkerLink | None = None
    link_task: asyncio.Task[None] | None = None

    def rank(self, routes: int) -> tuple[bool, int, bool, int, int]:
        """The lowest gets the next session."""
        return not self.serving, -self.release, self.saturated, max(self.sessions, routes), routes


class Directory:
    def __init__(self, launch: Launch, database: Database, tasks: Tasks) -> None:
        self._launch = launch
        self._database = database
        self._connection = HeldConnection(database)
        self._tasks = tasks
        self._workers: dict[str, _Worker] = {}
        self.owners = OwnerHints()
        self._poll_now = asyncio.Event()
        self._secret = ""
        self._has_chat: list[dict[str, bool]] = []  # as each worker last said
        self._tls = _tls_context(launch.settings.link_ca)
        self.database_reachable = False
        self.storing = True  # as far as the workers say
        self.has_routes: bool | None = None  # the application's App(routes=), as `choose_for_routes` last saw

    def choose(self, key: str = "") -> WorkerLink | None:
        """The worker that last had this session, or else the least loaded one of the newest release."""
        hinted = self._workers.get(self.owners.get(key))
        if hinted and hinted.link and hinted.link.is_open:
            return hinted.link
        ranked = (
            (each.rank(len(link.routes)), link)
            for each in self._workers.values()
            if each.active and (link := each.link) and link.is_open and link.schema
        )
        return min(ranked, key=lambda pair: pair[0], default=(None, None))[1]

    def choose_for_routes(self) -> WorkerLink | None:
        """Of the newest release's workers that take requests, the one that has the fewest."""
        if (newest := self.choose()) is None:
            return None
        self.has_routes, release = newest.has_routes, self._workers[newest.worker].release
        ranked = (
            ((not each.serving, len(link.streams)), link)
            for each in self._workers.values()
            if each.release == release and (link := each.link) and link.is_open and link.takes_requests
        )
        return min(ranked, key=lambda pair: pair[0], default=(None, None))[1]

    def has_chat(self, kind: str) -> bool | None:
        """Whether any running release gives this kind chat routes. None if none is known to have the kind."""
        said = [link.has_chat for each in self._workers.values() if (link := each.link) and link.schema]
        self._has_chat = said or self._has_chat
        return max((kinds[kind] for kinds in self._has_chat if kind in kinds), default=None)

    def is_linked(self, worker: str) -> bool:
        known = self._workers.get(worker)
        return bool(known and known.link and known.link.is_open)

    def refresh(self) -> None:
        self._poll_now.set()

    async def run(self, connections: Callable[[], int]) -> None:
        """Follow the workers, and keep this gateway's own row alive."""
        launch, loop, beat_at = self._launch, asyncio.get_running_loop(), 0.0
        started_at = loop.time()
        while True:
            try:
                await self._poll()
                if loop.time() >= beat_at:
                    row = (launch.id, launch.machine, os.getpid(), connections())
                    await self._connection.fetch(SQL["beat"], *row, timeout=QUERY_TIMEOUT)
                    beat_at = loop.time() + POLL
                self.database_reachable = True
            except DATABASE_ERRORS as error:
                if self.database_reachable:
                    log.warning("database_unreachable", exc_info=error)
                self.database_reachable = False
            STALLED.set(0 if self.database_reachable else max(0.0, loop.time() - max(started_at, beat_at)))
            await asyncio.sleep(0.02)
            await wait_at_most(self._poll_now, POLL if self.choose() else 0.1)

    async def leave(self) -> None:
        with suppress(*DATABASE_ERRORS):
            await self._connection.fetch(SQL["leave"], self._launch.id, timeout=QUERY_TIMEOUT)
        self._connection.close()

    async def _poll(self) -> None:
        if not self._secret:
            ((self._secret,),) = await self._connection.fetch(SQL["link_secret"], timeout=QUERY_TIMEOUT)
        rows = {row["id"]: row for row in await self._connection.fetch(SQL["workers"], timeout=QUERY_TIMEOUT)}
        self.storing = all(row["storing"] for row in rows.values())
        for id in self._workers.keys() - rows.keys():
            if link_task := self._workers.pop(id).link_task:
                link_task.cancel()
        for id, row in rows.items():
            if (worker := self._workers.get(id)) is None:
                worker = self._workers[id] = _Worker(row["address"], row["release"])
                worker.link_task = self._tasks.spawn(self._keep_linked(id, worker))
            worker.sessions, worker.active, worker.serving = row["sessions"], row["active"], row["serving"]
            worker.saturated = row["saturated"]

    async def _keep_linked(self, id: str, worker: _Worker) -> None:
        host, _, port = worker.address.rpartition(":")
        loop, was_open, failures = asyncio.get_running_loop(), False, 0
        refused_since = math.inf
        while True:
            try:
                async with asyncio.timeout(QUERY_TIMEOUT):
                    _, worker.link = await loop.create_connection(
                        lambda: WorkerLink(id, self._secret), host, int(port), ssl=self._tls
                    )
            except OSError as error:
                if was_open and isinstance(error, ConnectionRefusedError):
                    refused_since = min(refused_since, loop.time())
                    if (refused_for := loop.time() - refused_since) >= SUPERVISOR_GRACE:
                        await self._remove_dead(id)
                    if refused_for > FIREWALLED_AFTER:
                        was_open, failures = False, 0
                elif failures == 3:
                    log.warning("worker_unreachable", worker=id, address=worker.address, exc_info=error)
            else:
                refused_since = math.inf
                try:
                    await worker.link.ended.wait()
                finally:
                    worker.link.abort()
                if worker.link.schema:
                    was_open, failures = True, 0
            failures += 1
            await asyncio.sleep(min(1.0, 0.05 * failures))

    async def _remove_dead(self, id: str) -> None:
        """End its lease if it is not being renewed. If the worker is alive after all, fencing stops its commits."""
        with suppress(*DATABASE_ERRORS):
            await self._database.pool.execute(SQL["remove_dead"], id, timeout=QUERY_TIMEOUT)
            self.refresh()


def _tls_context(authority: str) -> ssl.SSLContext | None:
    if not authority:
        return None
    try:
        return trusting(authority)
    except OSError as error:
        raise StartupError(f"Cannot read --link-ca: {describe(error)}") from None
