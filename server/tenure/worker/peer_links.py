"""A worker's links to the workers whose sessions it calls, itself included. Each is opened when first needed."""

import asyncio
import socket
import ssl
from collections.abc import Callable

import structlog

from tenure.store.owners import Owner, find_owner
from tenure_protocol.runtime.database import DATABASE_ERRORS, Database
from tenure_protocol.runtime.owner_hints import OwnerHints
from tenure_protocol.runtime.process import Tasks
from tenure_protocol.runtime.settings import Launch
from tenure_protocol.runtime.worker_link import WorkerLink, trusting

CONNECT_TIMEOUT = 2.0
LOOKUPS = 2  # at once, which leaves the rest of the pool to claims and loads
WARN_AFTER = 12  # failures in a row. A dead worker's row has gone before that.
MOST_FAILING = 1000

log = structlog.get_logger()


class PeerLink(WorkerLink):
    """It asks for no schema, by which the other end knows that it is not a gateway."""

    def __init__(self, worker: str, secret: str) -> None:
        super().__init__(worker, secret)
        self.settled = asyncio.Event()

    def opened(self) -> None:
        self.settled.set()

    def closed(self) -> None:
        self.settled.set()
        super().closed()


class PeerLinks:
    def __init__(self, launch: Launch, database: Database, tasks: Tasks) -> None:
        self.accept: Callable[[], asyncio.Protocol] | None = None  # makes this worker's end of a link
        self.stopped = False  # this worker serves no more
        self._launch = launch
        self._database = database
        self._tasks = tasks
        self._links: dict[str, PeerLink] = {}
        self.owners = OwnerHints()
        self._failures: dict[str, int] = {}  # in a row, by worker, the latest last
        self._lookups = asyncio.Semaphore(LOOKUPS)

    async def to_owner(self, key: str) -> WorkerLink | None:
        """An open link to the worker to ask, or None if there is none just now."""
        hint = self.owners.get(key)
        if (link := self._links.get(hint)) and link.is_open:
            return link
        try:
            async with self._lookups:
                owner = await find_owner(self._database, key, hint)
        except DATABASE_ERRORS:
            return None
        if owner is None or (self.stopped and owner.id == self._launch.id):
            return None
        if (link := self._links.get(owner.id)) is None:
            link = self._links[owner.id] = PeerLink(owner.id, owner.secret)
            self._tasks.spawn(self._keep(link, owner))
        await link.settled.wait()
        return link if link.is_open else None

    async def _keep(self, link: PeerLink, owner: Owner) -> None:
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT):
                await self._connect(link, owner)
        except OSError as error:
            self._failures[owner.id] = self._failures.pop(owner.id, 0) + 1
            if len(self._failures) > MOST_FAILING:  # a worker that has died never succeeds again
                del self._failures[next(iter(self._failures))]
            if self._failures[owner.id] % (10 * WARN_AFTER) == WARN_AFTER:
                fix = "Workers must reach each other. Check --advertise, --link-ca and the network."
                log.warning("worker_unreachable", worker=owner.id, address=owner.address, fix=fix, exc_info=error)
            await asyncio.sleep(0.25)  # so that all who want it meanwhile share this failure
        else:
            self._failures.pop(owner.id, None)
            try:
                await link.ended.wait()
            finally:
                link.abort()
        finally:
            del self._links[owner.id]
            link.settled.set()

    async def _connect(self, link: PeerLink, owner: Owner) -> None:
        loop = asyncio.get_running_loop()
        if owner.id == self._launch.id and self.accept is not None:  # its own address may not work from inside
            ours, theirs = socket.socketpair()
            await loop.connect_accepted_socket(self.accept, theirs)
            await loop.create_connection(lambda: link, sock=ours)
        else:
            host, _, port = owner.address.rpartition(":")
            await loop.create_connection(lambda: link, host, int(port), ssl=self._tls())

    def _tls(self) -> ssl.SSLContext | None:
        settings = self._launch.settings
        if settings.link_ca or not settings.link_cert:
            return trusting(settings.link_ca) if settings.link_ca else None
        context = trusting(settings.link_cert)  # enough where all the workers share one certificate
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        return context
