"""Takes a worker's own requests to the sessions that they are for, over links, as a gateway would."""

import asyncio
import random
from collections.abc import Callable

from tenure.worker.loader import NO_KIND
from tenure.worker.peer_links import PeerLinks
from tenure_protocol import link
from tenure_protocol.errors import Rejected
from tenure_protocol.link import SERVER, Act, Answer
from tenure_protocol.runtime.database import Database
from tenure_protocol.runtime.process import Tasks
from tenure_protocol.runtime.request_queue import Awaited, RequestQueue, refuse, retry_delay
from tenure_protocol.runtime.settings import Launch
from tenure_protocol.runtime.worker_link import WorkerLink

_DELETED = Rejected("unknown_outcome", "The session was deleted before it answered.")
_STOPPED = Rejected("unavailable", "This worker has stopped, and no other can be reached.")


class LinkRouter:
    """It costs nothing until it is called."""

    def __init__(self, launch: Launch, database: Database) -> None:
        self._tasks = Tasks()  # its own, since the lifespan calls before the worker runs and after it has stopped
        self.links = PeerLinks(launch, database, self._tasks)
        self.release = launch.release
        self._timeout = launch.settings.action_timeout
        self._routes: dict[str, _Route] = {}

    async def call(self, key: str, act: Act) -> Answer:
        if (route := self._routes.get(key)) is None:
            route = self._routes[key] = _Route(key, self.links, self._tasks, lambda: self._routes.pop(key))
        try:
            async with asyncio.timeout(self._timeout):
                return await route.call(act)
        except TimeoutError:
            message = f"{key} did not answer in {self._timeout:g} s. An action may or may not have been applied."
            if self.links.accept is None:
                message = f"No worker serves {key} until the lifespan has yielded. Call it from a task instead."
            return Answer.refusing(0, Rejected("unavailable", message))

    async def close(self) -> None:
        await self._tasks.close()


class _Route:
    """One session's channel, shared by the calls that are waiting for it. It ends with the last of them."""

    def __init__(self, key: str, links: PeerLinks, tasks: Tasks, on_closed: Callable[[], object]) -> None:
        self._key = key
        self._links = links
        self._on_closed = on_closed
        self._requests = RequestQueue(timeout=0)  # each call times itself
        self._callers = 0
        self._abandoned = False  # some queued request may have lost its caller
        self._link: WorkerLink | None = None  # once attached
        self._channel = 0
        self._head = 0
        self._last: link.Attached | None = None
        self._attempts = 0
        self._detached = asyncio.Event()
        self._task = tasks.spawn(self._stay_attached())

    async def call(self, act: Act) -> Answer:
        self._callers += 1
        self._requests.ask(act, awaited := Awaited(), 0.0)
        try:
            self.pump()
            return await awaited.future
        finally:
            self._abandoned |= awaited.future.cancelled()
            self._callers -= 1
            if not self._callers:
                self._link = None
                self._task.cancel()
                self._on_closed()

    async def _stay_attached(self) -> None:
        while True:
            if worker := await self._links.to_owner(self._key):
                await self._attach(worker)
            elif self._links.stopped:
                refuse(self._requests.take_queued(keep_creating=False), _STOPPED)
            self._attempts += 1
            await asyncio.sleep(retry_delay(self._attempts) * random.uniform(0.7, 1))

    async def _attach(self, worker: WorkerLink) -> None:
        """Returns when the channel has closed."""
        self._worker, self._channel = worker, worker.open_channel(self)
        self._detached.clear()
        worker.send(link.Attach(self._channel, self._key, True, SERVER.id))
        try:
            await self._detached.wait()
        finally:
            del worker.routes[self._channel]
            worker.send(link.Detach(self._channel))

    # From the link.

    def pump(self) -> None:
        if self._link is not None and self._link.writable:
            if self._abandoned:
                self._abandoned = False
                self._requests.withdraw(lambda asker: isinstance(asker, Awaited) and asker.future.done())
            for request in self._requests.send(self._channel, self._head):
                self._link.send(request)

    def receive(self, message: link.ToGateway) -> None:
        if self._detached.is_set() or not self._callers:
            return
        if isinstance(message, link.Output):
            self._head = max(self._head, message.seq)
            self._requests.answer(message.answers)
        elif isinstance(message, link.Attached):
            self._on_attached(message)
        elif isinstance(message, link.Era):
            if self._last is not None and self._link is not None:
                self._last.era = message.era
        elif isinstance(message, link.Moved | link.Refused):
            self._on_detached(message)
        self.pump()

    def _on_attached(self, attached: link.Attached) -> None:
        last, self._last = self._last, attached
        # After a failover, what the lost log had applied is lost with it, and is rightly sent again.
        if last and last.log not in (attached.log, *attached.forks) and last.era == attached.era:
            refuse(self._requests.take_stale(()), _DELETED)
        self._link, self._head, self._attempts = self._worker, attached.seq, 0
        self._links.owners.remember(self._key, self._worker.worker)

    def _on_detached(self, message: link.Moved | link.Refused) -> None:
        requests = self._requests
        if isinstance(message, link.Refused) and not message.rewound:
            if message.code == "not_found" and not message.message.startswith(NO_KIND):
                # It was being deleted, or looked for by a read. The next attach makes it, for what is still queued.
                refuse(requests.take_sent(), _DELETED)
            else:
                unanswered = requests.take_sent() + requests.take_queued(keep_creating=False)
                refuse(unanswered, Rejected(message.code, message.message))
        requests.requeue()
        self._abandoned = True
        self._links.owners.remember(self._key, message.worker if isinstance(message, link.Moved) else "")
        self._link = None
        self._detached.set()
