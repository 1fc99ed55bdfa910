"""One session as a gateway sees it: a channel to its owner, and the requests that have no answer yet."""

import asyncio
import random
import time
import weakref
from collections.abc import Callable

from tenure_gateway.routing.directory import Directory
from tenure_gateway.routing.feed import Feed
from tenure_gateway.routing.roster import Roster
from tenure_gateway.routing.subscriber import Subscriber
from tenure_protocol import link
from tenure_protocol.errors import Close, Rejected
from tenure_protocol.link import Answer, Request
from tenure_protocol.runtime.histograms import BufferedHistogram
from tenure_protocol.runtime.process import Tasks
from tenure_protocol.runtime.request_queue import Asker, Awaited, Pending, RequestQueue, refuse, retry_delay
from tenure_protocol.runtime.settings import Settings
from tenure_protocol.runtime.worker_link import WorkerLink

ACK_SECONDS = BufferedHistogram("tenure_ack_seconds", "From an action's arrival to its answer; sampled under load.")
_TIMED_OUT = Rejected("unavailable", "The session did not answer in time. An action may be sent again with its id.")


class Route:
    def __init__(
        self,
        key: str,
        settings: Settings,
        directory: Directory,
        tasks: Tasks,
        large_writes: asyncio.Lock,
        on_waiting: Callable[["Route"], None],
        on_closed: Callable[["Route"], None],
    ) -> None:
        self.key = key
        self.requests = RequestQueue(settings.action_timeout)  # call `pump` after adding to it
        route = weakref.proxy(self)  # so that a closed route is freed at once, with its feed's sync
        self.feed = Feed(lambda request, asker: route.submit(request, asker), tasks, large_writes, settings.max_unsent)
        self.roster = Roster(self.feed)
        self.connections: set[Subscriber] = set()
        self.holders = 0  # HTTP requests that are between two calls
        self._directory = directory
        self._on_waiting = on_waiting
        self._on_closed = on_closed
        self._link: WorkerLink | None = None
        self._channel = 0
        self._attached = False
        self._creating = False
        self._era = ""  # in which the feed's log was last confirmed
        self._rewound = False  # if that log is gone, a failover lost it, and it was not deleted
        self._retry: asyncio.Handle | None = None
        self._attempts = 0

    # From the clients.

    def submit(self, request: Request, asker: Asker) -> None:
        self.requests.ask(request, asker, time.monotonic())
        self.pump()

    async def call(self, request: Request) -> Answer:
        """Raises Rejected for a refusal."""
        awaited = Awaited()
        self.submit(request, awaited)
        answer = await awaited.future
        if answer.code:
            raise answer.refusal()
        return answer

    def present(self, connection: Subscriber) -> None:
        if self._link is not None and self._attached:
            self._link.send(link.Present(self._channel, connection.id, connection.presence))

    def leave(self, connection: Subscriber) -> None:
        self.connections.discard(connection)
        self.feed.forget(connection)
        self.roster.update({connection.id: None})
        if connection.joining:
            self.requests.leave(connection.id, time.monotonic())
        self.pump()

    def pump(self) -> None:
        """Send what the window has room for, or find a worker, or close the route if nobody needs it."""
        requests, worker = self.requests, self._link
        if requests.queued and worker is not None and self._attached and worker.writable:
            for request in requests.send(self._channel, self.feed.head):
                worker.send(request)
        if not (requests.queued or requests.sent or self.connections or self.holders):
            self._close()
        elif worker is None and self._retry is None and (requests.queued or self.connections):
            self._attach()
        if requests.queued or requests.sent:
            self._on_waiting(self)

    def expire(self, now: float) -> bool:
        """Refuse what is overdue. Returns whether anything still waits."""
        if (expired := self.requests.expire(now)) is not None:
            if self._link is not None and self._attached:
                for leave in expired.leaves:
                    leave.channel = self._channel
                    self._link.send(leave)
            self._refuse(expired.requests, _TIMED_OUT)
            for connection in self.connections & expired.first_actions.keys():
                connection.timed_out(expired.first_actions[connection])
            self.pump()
        return bool(self.requests.queued or self.requests.sent)

    # From the worker.

    def receive(self, message: link.ToGateway) -> None:
        if isinstance(message, link.Output):
            self._on_output(message)
        elif isinstance(message, link.Piece):
            self.requests.add_piece(message)
        elif isinstance(message, link.Attendance):
            self.roster.update(message.clients)
        elif isinstance(message, link.Attached):
            self._on_attached(message)
        elif isinstance(message, link.Era):
            if self._attached:
                self._era = message.era
        elif isinstance(message, link.Moved):
            self._on_moved(message.worker)
        elif isinstance(message, link.Refused):
            if message.rewound or (message.code == "not_found" and self._is_new_era(message.era)):
                self._era, self._rewound = "", True
                self._on_moved("")
            else:
                self._on_refused(Rejected(message.code, message.message))
        elif isinstance(message, link.Ejected):
            for connection in [each for each in self.connections if each.user.id == message.user]:
                connection.end(Close.EJECTED, Rejected("forbidden", "You were removed from this session."))
        self.pump()

    def _on_output(self, output: link.Output) -> None:
        worker = self._link
        assert worker is not None
        if output.answers and (since := self.requests.answer(output.answers)) is not None and worker.wants_sample:
            worker.wants_sample = False
            ACK_SECONDS.observe(time.monotonic() - since)
        self.feed.publish(output.seq, output.diffs, output.personal)

    def _on_attached(self, attached: link.Attached) -> None:
        worker = self._link
        assert worker is not None
        rewound = self._rewound or self._is_new_era(attached.era) or self.feed.log in attached.forks
        if self.feed.log not in ("", attached.log) and not rewound:
            self._on_deleted()
        self._era, self._rewound = attached.era, False
        self._attached, self._attempts = True, 0
        self._directory.owners.remember(self.key, worker.worker)
        self.feed.continue_from(attached.log, attached.seq, attached.forks, has_personal=attached.has_personal)
        self.roster.await_confirmation()
        # Ahead of their resent actions, so that the new owner never sees an action of someone who is not there.
        for connection in self.connections:
            if connection.joined:
                worker.send(self.requests.rejoin(self._channel, connection.user, connection.id, connection))
                if connection.presence is not None:
                    self.present(connection)

    def _is_new_era(self, era: str) -> bool:
        return bool(era and self._era) and era != self._era

    def _on_moved(self, owner: str) -> None:
        self._detach()
        self._directory.owners.remember(self.key, owner)
        if self._attempts > 1 or not self._directory.is_linked(owner):
            self._directory.refresh()
        self._retry_later()

    def _on_refused(self, refusal: Rejected) -> None:
        missing, was_attached = refusal.code == "not_found", self._attached
        if missing and self._creating and not was_attached and self._attempts < 6:
            return self._on_moved("")  # a release that has this kind may have started a moment ago
        sent = self.requests.take_sent()
        self._detach()
        self._attempts = 0
        self._directory.owners.remember(self.key, "")
        if missing and self.feed.log:
            self._on_deleted()
        if not missing:
            for connection in list(self.connections):
                connection.end(Close.UNAVAILABLE, refusal)
        # A join or action that was waiting behind a read or a delete makes the session itself.
        may_create = missing and (was_attached or not self._creating)
        self._refuse(sent + self.requests.take_queued(keep_creating=may_create), refusal)

    def _on_deleted(self) -> None:
        """Nothing that was meant for the deleted session may reach, or make, a new one of its name."""
        refusal = Rejected("not_found", "The session was deleted.")
        self._retry = self._retry or asyncio.get_running_loop().call_soon(self._retry_now)
        old = {connection for connection in self.connections if connection.seq is not None}
        stale = self.requests.take_stale(old)
        self.feed.log, self._era, self._rewound = "", "", False
        for connection in old:
            connection.end(Close.DELETED, refusal)
        self._refuse(stale, refusal)

    # The channel.

    def _attach(self) -> None:
        if (worker := self._directory.choose(self.key)) is None:
            return self._retry_later()
        self._link, self._channel = worker, worker.open_channel(self)
        self._creating = (self._rewound or not self.feed.log) and self.requests.would_create()
        self._creating |= self._rewound and any(connection.joined for connection in self.connections)
        worker.send(link.Attach(self._channel, self.key, self._creating, self._wanted_by()))

    def _wanted_by(self) -> str:
        user = self.requests.first_user(creating=self._creating) or next((each.user for each in self.connections), None)
        return "" if user is None else user.id

    def _detach(self) -> None:
        if self._link is not None:
            del self._link.routes[self._channel]
        self._link, self._attached = None, False
        self.requests.requeue()

    def _retry_later(self) -> None:
        self._attempts += 1
        delay = retry_delay(self._attempts)
        if self._retry is None:
            self._retry = asyncio.get_running_loop().call_later(delay * random.uniform(0.7, 1), self._retry_now)

    def _retry_now(self) -> None:
        self._retry = None
        self.pump()

    def _refuse(self, refused: list[Pending], refusal: Rejected) -> None:
        refuse(refused, refusal)
        self.feed.publish(0, [])

    def _close(self) -> None:
        if self._link is not None:
            self._link.send(link.Detach(self._channel))
        if self._retry is not None:
            self._retry.cancel()
            self._retry = None
        self._detach()
        self.roster.close()
        self._on_closed(self)
