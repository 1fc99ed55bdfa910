"""Turns each change of a session into a numbered log entry, and holds what waits for that entry's commit."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import msgspec
import structlog

from tenure.errors import Contained, StateError
from tenure.ledger.batch import Batch, Channel
from tenure.ledger.guard import Guard
from tenure.ledger.receipts import Receipts, kept_stream, write_receipt
from tenure.state import Document, encode
from tenure.store.rows import FORGET, Entry, Record, Snapshot
from tenure_protocol import wire
from tenure_protocol.errors import Rejected
from tenure_protocol.link import SERVER, Act, Answer, User
from tenure_protocol.runtime.garbage import collecting_since
from tenure_protocol.runtime.settings import Settings

T = TypeVar("T")

SLOW_HANDLER = 0.1
MAX_RESULT = 64 * 1024  # thousands of results are remembered for resends
ENTRY_COST = 100  # what replaying an entry costs beyond its bytes, in bytes
SNAPSHOT_AFTER = 256 * 1024
NO_CHANGE = b"[]"

log = structlog.get_logger()


class Ledger:
    def __init__(
        self,
        key: str,
        first_log: str,
        document: Document,
        seq: int,
        receipts: Receipts,
        tail: int,
        settings: Settings,
        guard: Guard,
    ) -> None:
        self.key = key
        self.first_log = first_log  # tells it from an erased session of its name. No failover changes it.
        self.document = document
        self.seq = self.stored_seq = seq
        self.receipts = receipts
        self.guard = guard
        self.batch = Batch()
        self.user = SERVER
        self.on_behalf_of: tuple[User, ...] = ()  # set by a tool or a job, whose change is made as the server
        self.read_only = False  # in a query
        self.needs_plan = False  # the assistant, a job or a timer may have something new to do
        self.tail = tail  # the cost of replaying the log since the last snapshot
        self._settings = settings
        self._changing = False
        self._events: list[dict[str, Any]] = []
        self._records: list[Record] = []
        self._callbacks: list[Callable[[], object]] = []
        self._last_step: Callable[[], object] | None = None

    @property
    def served(self) -> tuple[User, ...]:
        """Whom the work that the open change starts counts against."""
        return self.on_behalf_of or (self.user,)

    def transact(
        self, name: str, work: Callable[[], T], user: User = SERVER, *, limited: bool = False, unit: bytes | None = None
    ) -> T:
        """Run `work` as one entry, or as none if it changes nothing. If it raises, nothing of it remains.

        Give a `unit` whenever `work` runs code of the application.
        """
        result, patch, hidden = self._change(name, unit, work, user, self._settings.max_state if limited else None)
        if patch != NO_CHANGE or hidden != NO_CHANGE or self._events or self._records:
            self._append(patch, Entry(hidden), None if user is SERVER else user.id, None)
        self._keep_effects()
        return result

    def perform(self, act: Act, key: bytes, unit: bytes, body: int, work: Callable[[], bytes]) -> bytes:
        """Run a client's action as one entry that also holds its receipt. `work` gives the encoded result."""
        try:
            result, patch, hidden = self._change(act.name, unit, work, act.user, self._settings.max_state)
        except Contained as error:
            if error.code == "handler_timeout":
                self.guard.remember_timeout(act.name, unit, error.message)
            raise
        receipt = write_receipt(body, self.seq + 1, result)
        if act.keep:
            self._records.append(Record(kept_stream(key), 0, receipt))
        self._append(patch, Entry(hidden, key, receipt), act.user.id, act.id)
        self.receipts.add(key, receipt, self.seq)
        self._keep_effects()
        return result

    def append_text(self, items: list[str], path: str, text: str) -> None:
        """One entry that adds to a list of the public state, at a fraction of the cost of `transact`."""
        self._append(self.document.append_text(items, path, text), Entry(NO_CHANGE), None, None)

    def query(self, name: str, unit: bytes, work: Callable[[], object], user: User) -> bytes:
        """Run code that must change nothing, and return its encoded result. Show that only `once_stored`."""

        def read() -> bytes:
            result = encode(work(), self._settings.max_nesting)
            if self._last_step is not None:
                self._last_step()
            if self.document.changed or self._events or self._records or self._callbacks:
                raise StateError(f"{name} is a query, so it cannot change the session. Make it an @action.")
            if len(result) > (limit := self._settings.max_message):
                raise Rejected("too_large", f"A query's result may have {limit} bytes. Return it in pages.")
            return result

        self.read_only = True
        try:
            return self._change(name, unit, read, user, None)[0]
        finally:
            self.read_only = False

    @contextmanager
    def reading(self, user: User = SERVER) -> Iterator[None]:
        """Look at the state through its views. Any change is dropped."""
        self._begin(user)
        try:
            yield
        finally:
            self._undo()
            self._changing, self.user = False, SERVER

    def encode_result(self, result: object) -> bytes:
        encoded = encode(result, self._settings.max_nesting)
        if len(encoded) > MAX_RESULT:
            raise Rejected("too_large", f"An action's result may have {MAX_RESULT} bytes. Put it in the state.")
        return encoded

    def request_plan(self) -> None:
        """Called before any change to the assistant, the jobs or the timers."""
        if not self._changing:
            raise StateError("A session can be changed only in a handler, not from a job or an async tool.")
        self.needs_plan = True

    def announce(self, event: dict[str, Any]) -> None:
        """Add to the `events` of the diff being made."""
        self._events.append(event)

    def record(self, stream: str, n: int, body: object) -> None:
        self._records.append(Record(stream, n, msgspec.json.encode(body)))

    def forget_records(self, stream: str, first: int, last: int) -> None:
        self.record(FORGET + stream, first, last)

    def before_commit(self, step: Callable[[], object]) -> None:
        """The last step of the change being made, after its handler has returned."""
        self._last_step = step

    def after_commit(self, callback: Callable[[], object]) -> None:
        """An effect of the change being made: runs once it is stored, and never if it is undone."""
        self._callbacks.append(callback)

    def once_stored(self, callback: Callable[[], object]) -> None:
        """Runs once every entry made so far is stored."""
        self.batch.callbacks.append(callback)
        self.batch.size += ENTRY_COST

    def answer(self, channel: Channel, answer: Answer) -> None:
        """Even a refusal waits for the commit, since it may rest on state that is not stored yet."""
        batch = self.batch
        if channel in batch.answers:
            batch.answers[channel].append(answer)
        else:
            batch.answers[channel] = [answer]
        batch.size += ENTRY_COST + len(answer.body)

    def take(self) -> Batch:
        batch, self.batch = self.batch, Batch()
        batch.seq = self.seq
        return batch

    @property
    def wants_snapshot(self) -> bool:
        # Waiting for as much log as there is state keeps the cost per action in step with the action.
        return self.tail > SNAPSHOT_AFTER and self.tail > self.document.size

    def snapshot(self) -> Snapshot:
        self.tail = 0
        public, hidden = msgspec.json.encode(self.document.public), msgspec.json.encode(self.document.hidden)
        receipts = self.receipts
        return Snapshot(self.seq, public, hidden, receipts.open_page(), receipts.unsaved_pages(), receipts.forgotten)

    def discard(self) -> None:
        """Free the bulk of an unloaded session now. Its actor is in reference cycles, and collections are rare."""
        self.document.public.clear()
        self.document.hidden.clear()
        self.receipts.clear()

    def _change(
        self, name: str, unit: bytes | None, work: Callable[[], T], user: User, max_size: int | None
    ) -> tuple[T, bytes, bytes]:
        self._begin(user)
        started = time.monotonic()
        try:
            if unit is None:
                return self._complete(work, max_size)
            return self.guard.call(name, unit, partial(self._complete, work, max_size))
        except BaseException:
            self._undo()
            raise
        finally:
            self._changing, self.user = False, SERVER
            took = time.monotonic() - started
            if took > SLOW_HANDLER and took - collecting_since(started) > SLOW_HANDLER:
                log.warning("slow_handler", session=self.key, handler=name, ms=round(took * 1000))

    def _complete(self, work: Callable[[], T], max_size: int | None) -> tuple[T, bytes, bytes]:
        result = work()
        if self._last_step is not None:
            self._last_step()
        self.guard.executor.check()
        patch, hidden = self.document.commit(max_size)  # which may run the application's validators
        return result, patch, hidden

    def _begin(self, user: User) -> None:
        self._changing, self.user, self.on_behalf_of = True, user, ()
        self._last_step = None
        self.document.begin()

    def _undo(self) -> None:
        self.document.rollback()
        self._events, self._records, self._callbacks = [], [], []

    def _append(self, patch: bytes, entry: Entry, by: str | None, act: str | None) -> None:
        self.seq += 1
        diff = wire.diff(self.seq, patch, by, act, self._events)
        batch = self.batch
        batch.diffs.append(diff)
        batch.entries.append(entry)
        cost = ENTRY_COST + len(diff) + len(entry.patch) + len(entry.receipt)
        batch.size += cost
        self.tail += cost

    def _keep_effects(self) -> None:
        if self._events or self._records or self._callbacks:
            self.batch.records += self._records
            self.batch.callbacks += self._callbacks
            self.batch.size += ENTRY_COST + sum(len(record.body) for record in self._records)
            self._events, self._records, self._callbacks = [], [], []
