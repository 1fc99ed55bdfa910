"""The actor: one mailbox and one loop per session, handing each message to the part that owns it."""

from collections import deque
from collections.abc import Callable
from typing import Protocol

import msgspec
import structlog

from tenure.actor import requests
from tenure.actor.ledger import Batch, Channel, Ledger
from tenure.actor.members import Members
from tenure.actor.services import Part, Services
from tenure.app import Kind
from tenure.assistant.engine import Engine
from tenure.clock import Alarm
from tenure.jobs.book import JobBook
from tenure.timers import TimerBook
from tenure_protocol import link
from tenure_protocol.errors import Rejected
from tenure_protocol.link import SERVER, Answer, Output, User

TURN = 128  # messages before the worker's other sessions get a turn
MAX_UNCOMMITTED = 2 * 1024 * 1024  # past this, the mailbox waits for the database
PAUSE_AFTER_FAULT = 1.0

log = structlog.get_logger()


class Keyed(msgspec.Struct):
    """An action with an Idempotency-Key, and the receipt that the store has for that key."""

    act: link.Act
    receipt: bytes | None


class Report(msgspec.Struct):
    """News from one of the session's own tasks or alarms: a token, a finished reply or step, the time."""

    handle: Callable[[], object]


FromGateway = link.Request | link.Leave | link.Present | link.Detach | Keyed


class Host(Protocol):
    """Where an actor lives: in a worker, or in the test kit."""

    log: str  # differs between a session and an erased one of the same name

    def schedule(self) -> None:
        """The mailbox is no longer empty. Call `run` soon."""

    def look_up(self, channel: Channel, request: link.Read, seq: int, job: bytes | None) -> None:
        """Answer from the store, which holds everything up to `seq`. `job` is the job's status if the state has it."""

    def erase(self, channel: Channel, ticket: int) -> None: ...

    def handler_failed(self, error: BaseException) -> None: ...


class Actor:
    def __init__(self, kind: Kind, ledger: Ledger, services: Services, host: Host) -> None:
        self.kind = kind
        self.id = ledger.key.partition("/")[2]
        self.ledger = ledger
        self.services = services
        self.host = host
        self.session = object.__new__(kind.cls)
        object.__setattr__(self.session, "_actor", self)
        self.members = Members(self)
        self.timers = TimerBook(self)
        self.jobs = JobBook(self)
        self.assistant = Engine(self)
        self.mailbox: deque[tuple[Channel, FromGateway] | Report] = deque()
        self.stored_seq = ledger.seq - len(ledger.batch.diffs)
        self.due: float | None = None  # when a part next has something to do
        self.leaving = False  # stop at the first quiet moment
        self.stopped = False
        self.recovering = True  # so `busy` and `due` are not known yet
        self._parts: tuple[Part, ...] = (self.timers, self.jobs, self.assistant, self.members)
        self._next: Part | None = None
        self._alarm: Alarm | None = None
        self.report(self._recover)

    @property
    def busy(self) -> bool:
        """Whether moving now would cut off a model call, a tool or a step."""
        return self.assistant.busy or self.jobs.busy

    @property
    def runnable(self) -> bool:
        return bool(self.mailbox) and self.ledger.batch.size < MAX_UNCOMMITTED

    def post(self, channel: Channel, message: FromGateway) -> None:
        self._enqueue((channel, message))

    def report(self, handle: Callable[[], object]) -> None:
        self._enqueue(Report(handle))

    def run(self) -> None:
        mailbox, ledger = self.mailbox, self.ledger
        for _ in range(TURN):
            if self.leaving and not self.busy:
                self.stop()
            if not mailbox or ledger.batch.size >= MAX_UNCOMMITTED:
                return
            item = mailbox.popleft()
            try:
                if isinstance(item, Report):
                    item.handle()
                else:
                    self._receive(*item)
                if ledger.stirred:
                    self._plan()
            except Exception as error:
                self._failed("actor", error)
                self._set_alarm(self.services.clock.now() + PAUSE_AFTER_FAULT)

    def publish(self, batch: Batch) -> None:
        """The batch is committed: let it be seen."""
        self.stored_seq = batch.seq
        for channel in self.members.channels:
            answers = batch.answers.get(channel, [])
            if answers or batch.diffs:
                channel.send(Output(channel.number, batch.seq, batch.diffs, answers))
        for callback in batch.callbacks:
            callback()

    def stop(self) -> None:
        """Handle nothing more. Gateways resend what is unanswered to the next owner."""
        self.stopped = True
        if self.busy:
            self.due = 0.0  # the next owner is needed at once
        self.mailbox.clear()
        self._set_alarm(None)
        self.members.close()
        self.assistant.errands.follow({})
        self.jobs.errands.follow({})

    def evict(self) -> None:
        """Stop although work may be running, and record that the jobs were not at fault."""
        if not self.stopped:
            self.jobs.excuse()
            self.stop()

    def attempt(self, name: str, work: Callable[[], object], user: User = SERVER) -> bool:
        """Run application code whose failure no client is waiting to hear of."""
        try:
            self.ledger.transact(name, work, user, limited=True)
        except (Exception, SystemExit) as error:
            self._failed(name, error)
            return False
        return True

    def refusal_for(self, name: str, error: BaseException) -> Rejected:
        """What to tell whoever called a handler that raised. Only the log learns what an unexpected error said."""
        if isinstance(error, Rejected):
            return error
        self._failed(name, error)
        return Rejected("internal", f"{name} failed, and nothing was changed. The server's log has the cause.")

    def _enqueue(self, item: tuple[Channel, FromGateway] | Report) -> None:
        if not self.stopped:
            self.mailbox.append(item)
            if len(self.mailbox) == 1:
                self.host.schedule()

    def _receive(self, channel: Channel, message: FromGateway) -> None:
        if isinstance(message, link.Act):
            self._answer(channel, message, None)
        elif isinstance(message, Keyed):
            self._answer(channel, message.act, message.receipt)
        elif isinstance(message, link.Present):
            self.members.present(message.client, message.data)
        elif isinstance(message, link.Leave):
            self.members.leave(message.client)
        elif isinstance(message, link.Detach):
            self.members.detach(channel)
        else:
            self._answer(channel, message, None)

    def _answer(self, channel: Channel, request: link.Request, kept: bytes | None) -> None:
        answer: Answer | None = None
        try:
            if isinstance(request, link.Act):
                answer = requests.act(self, request, kept)
            elif isinstance(request, link.Join):
                answer = requests.join(self, channel, request)
            elif isinstance(request, link.Read):
                answer = requests.read(self, channel, request)
            else:
                requests.erase(self, channel, request)
        except (Exception, SystemExit) as error:
            name = request.name if isinstance(request, link.Act) else type(request).__name__.lower()
            answer = Answer.refusing(request.ticket, self.refusal_for(name, error))
        if answer is not None:
            self.ledger.answer(channel, answer)

    def _recover(self) -> None:
        self.ledger.stirred = True
        self.assistant.recover()
        self.jobs.recover()

    def _plan(self) -> None:
        due, self._next = None, None
        with self.ledger.reading():
            for part in self._parts:
                if (at := part.plan()) is not None and (due is None or at < due):
                    due, self._next = at, part
        self.ledger.stirred = self.recovering = False
        if due != self.due or self._alarm is None:
            self.due = due
            self._set_alarm(due)

    def _set_alarm(self, at: float | None) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        clock = self.services.clock
        self._alarm = None if at is None else clock.call_later(max(0, at - clock.now()), self._ring)

    def _ring(self) -> None:
        self.report(self._wake)

    def _wake(self) -> None:
        self._set_alarm(None)
        self.ledger.stirred = True
        now = self.services.clock.now()
        if self._next is not None and self.due is not None and self.due <= now:
            self._next.wake(now)

    def _failed(self, name: str, error: BaseException) -> None:
        log.error("handler_failed", session=self.ledger.key, handler=name, exc_info=error)
        self.host.handler_failed(error)
