"""One run of a job's function, outside the actor. After a restart it runs again from the top, over its record."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import msgspec
import structlog

from tenure.assistant.state import Failure
from tenure.errors import DefinitionError, StateError
from tenure.jobs.api import Job, StepFailed
from tenure.jobs.definition import find_definition
from tenure.jobs.journal import Journal
from tenure.jobs.order import SETTLING_TURNS, Order
from tenure.jobs.state import MAX_CRASHES, Ending, JobState, Pause, Run, Step, StepKind
from tenure.state import encode
from tenure_protocol.errors import Rejected
from tenure_protocol.values import mend_text

if TYPE_CHECKING:
    from tenure.actor.actor import Actor

T = TypeVar("T")

REPLAY_PATIENCE = 5  # seconds; a replay has nothing to wait for, so a recorded step not reached by now never will be

log = structlog.get_logger()


class Execution:
    def __init__(self, actor: "Actor", id: str, state: JobState, run: Run) -> None:
        self.actor = actor
        self.id = id
        self.record = run
        self.definition = find_definition(state.name, run.module)
        self.slots = asyncio.Semaphore(self.definition.concurrency if self.definition else 1)
        self._name = state.name
        # The function may send this again on its way to the first unrecorded step.
        self.repeated_progress = state.progress if state.events > 1 else None
        self._named: set[str] = set()
        self._unreached = set(run.steps)
        self._order = Order(run.steps, actor.services.clock)
        self._replayed = asyncio.Event()
        self._pauses: dict[str, asyncio.Future[Step]] = {}
        self._working = 0
        self._idle = False
        self._on_trial = False
        self._branches: set[asyncio.Task[Any]] = set()

    @property
    def replaying(self) -> bool:
        return bool(self._unreached)

    async def run(self) -> None:
        structlog.contextvars.bind_contextvars(job=self.id)
        try:
            await self._begin_trial()
            result = await self._call_function()
            await self.change(lambda journal: journal.end("done", result), limited=True)
        except (Exception, SystemExit) as error:
            cause = _first(error)
            timed_out = isinstance(cause, StepFailed) and cause.code == "timeout"
            self._end("timeout" if timed_out else "failed", self.failure(self._name, cause))
            if not isinstance(cause, Rejected | StepFailed):
                self.actor.host.handler_failed(cause)
        except asyncio.CancelledError:
            # Ignored if the job was cancelled or moved. If it cancelled itself, it must still end.
            self._end("failed", Failure("internal", "The job's own code cancelled it."))
            raise
        finally:
            self._end_trial()
            # `gather` leaves its other branches running when one fails.
            branches = self._branches - {asyncio.current_task()}
            for branch in branches:
                branch.cancel()
            await asyncio.gather(*branches, return_exceptions=True)

    async def _call_function(self) -> Any:
        if self.definition is None:
            await self.misfit(f"this release has no job called {self._name!r}")
        try:
            arguments = self.definition.arguments.read(self.record.args)
        except Rejected as error:
            await self.misfit(f"its arguments do not fit ({error.message})")
        result = await self.definition.function(Job(self), **arguments)
        if skipped := self._unreached - self._named:
            await self.misfit(f"it finished without reaching the recorded step {min(skipped)!r}")
        return self.as_json(result)

    async def step(self, name: str, kind: StepKind, returns: Any, perform: Callable[[], Awaitable[Step]]) -> Any:
        """The result of a step: from the record if it is there, else from `perform`, which records it."""
        if name in self._named:
            raise DefinitionError(f"Two steps are called {name!r}. In a loop, put the index in the name.")
        self._named.add(name)
        if (step := self.record.steps.get(name)) is None:
            await self._finish_replay(name)
            step = await perform()
            self._end_trial()
        try:
            await self._order.turn_of(name)
        finally:
            self._unreached.discard(name)
            if not self._unreached:
                self._replayed.set()
            self._check_idle(SETTLING_TURNS)
        if step.kind != kind:
            await self.misfit(f"{name!r} was recorded by job.{step.kind}, not job.{kind}")
        if step.error:
            raise StepFailed(name, step.error.code, step.error.message)
        try:
            return msgspec.json.decode(step.result, type=returns)
        except msgspec.ValidationError as error:
            await self.misfit(f"the recorded result of {name!r} is not what the code expects ({error})")

    @asynccontextmanager
    async def working(self) -> AsyncIterator[None]:
        """While any branch is in here the job is `running`, and holds up a deploy."""
        task = asyncio.current_task()
        assert task is not None
        if task not in self._branches:
            self._branches.add(task)
            task.add_done_callback(self._branches.discard)
        self._working += 1
        try:
            if self._idle:
                self._idle = False
                await self.change(lambda journal: setattr(journal.state, "status", "running"))
            yield
        finally:
            self._working -= 1
            self._check_idle(SETTLING_TURNS)

    async def pause(self, name: str, pause: Pause, question: Any = None) -> Step:
        def begin(journal: Journal) -> None:
            if name not in journal.run.pauses and name not in journal.run.steps:
                journal.pause(name, pause, question)

        ended = self._pauses[name] = asyncio.get_running_loop().create_future()
        try:
            async with self.working():
                await self.change(begin, limited=True)
            return self.record.steps.get(name) or await ended
        except asyncio.CancelledError:
            # It lost a race with another branch. Were it to end later, a replay could find the other one losing.
            self.note(lambda journal: journal.abandon(name))
            raise
        finally:
            del self._pauses[name]

    def resume(self, name: str, step: Step) -> None:
        self.record.steps[name] = step
        self._idle = False
        # A turn later, like a step whose own task hears of the same commit, so that they keep their order.
        asyncio.get_running_loop().call_soon(self._order.recorded, name)
        if name in self._pauses and not self._pauses[name].done():
            self._pauses[name].set_result(step)
        self._check_idle(SETTLING_TURNS)

    async def change(self, edit: Callable[[Journal], T], *, limited: bool = False) -> T:
        """Have the actor make a change, and wait until it is stored."""
        stored: asyncio.Future[T] = asyncio.get_running_loop().create_future()

        def settle(outcome: Callable[[], None]) -> None:
            if not stored.done():
                outcome()

        def apply() -> None:
            ledger = self.actor.ledger
            if not self.actor.jobs.is_current(self):
                stored.cancel()
                return
            try:
                result = ledger.transact(self._name, lambda: edit(self.actor.jobs.journal(self.id)), limited=limited)
            except (Exception, SystemExit) as error:
                ledger.once_stored(partial(settle, partial(stored.set_exception, error)))
            else:
                ledger.once_stored(partial(settle, partial(stored.set_result, result)))

        if self.actor.stopped:  # reached from a `finally` in a job that is being moved
            raise asyncio.CancelledError
        self.actor.report(apply)
        return await stored

    def note(self, edit: Callable[[Journal], object]) -> None:
        """Like `change`, without waiting."""

        def apply() -> None:
            if self.actor.jobs.is_current(self):
                self.actor.ledger.transact(self._name, lambda: edit(self.actor.jobs.journal(self.id)))

        self.actor.report(apply)

    async def misfit(self, detail: str) -> NoReturn:
        """Ends the job directly, since an exception could be caught by the code that is at fault."""
        error = Failure("job_changed", mend_text(f"The job's code no longer fits its record: {detail}."))
        await self.change(lambda journal: journal.end("failed", error=error))
        raise asyncio.CancelledError

    def as_json(self, value: object) -> Any:
        return msgspec.json.decode(encode(value, self.actor.services.settings.max_nesting))

    def failure(self, where: str, error: BaseException) -> Failure:
        """What clients may know of an exception. The log gets the rest."""
        error = _first(error)
        if isinstance(error, Rejected | StepFailed):
            return Failure(mend_text(str(error.code)), mend_text(str(error.message)[:2000]))
        if isinstance(error, TimeoutError):
            return Failure("timeout", f"{where} timed out.")
        log.error("job_error", session=self.actor.ledger.key, job=self.id, step=where, exc_info=error)
        if isinstance(error, DefinitionError | StateError):
            return Failure("internal", mend_text(str(error)[:2000]))
        return Failure("internal", f"{where} raised {type(error).__name__}. The server's log has the cause.")

    async def _begin_trial(self) -> None:
        """A crash counts against every job on the worker. So that only its cause is failed, they take their last
        chance one at a time, each until it records a step."""
        if self.record.crashes >= MAX_CRASHES - 1:
            self._on_trial = await self.actor.services.trial.acquire()
            await self.change(lambda journal: setattr(journal.run, "on_trial", True))

    def _end_trial(self) -> None:
        if self._on_trial:
            self._on_trial = False
            self.actor.services.trial.release()

    def _end(self, ending: Ending, error: Failure) -> None:
        self.note(lambda journal: journal.end(ending, error=error))

    async def _finish_replay(self, name: str) -> None:
        """Hold a new step until every recorded one is accounted for, so that a renamed step does not run twice."""
        stalled = 0
        while self._unreached and stalled < REPLAY_PATIENCE:
            with suppress(TimeoutError):  # a second at a time, or one stall of the worker would fail the job
                async with self.actor.services.clock.timeout(1):
                    await self._replayed.wait()
            stalled = 0 if self._order.holds_results else stalled + 1
        if self._unreached:
            await self.misfit(f"it asks for {name!r} without reaching the recorded step {min(self._unreached)!r}")

    def _check_idle(self, turns: int) -> None:
        waiting_for = [name for name, ended in self._pauses.items() if not ended.done()]
        if self._working or self._order.holds_results or self._idle or not waiting_for:
            return
        if turns:
            asyncio.get_running_loop().call_soon(self._check_idle, turns - 1)
            return

        def rest(journal: Journal) -> None:
            if all(name in journal.run.pauses for name in waiting_for):
                journal.state.status = "waiting"

        self._idle = True
        self._end_trial()
        self.note(rest)


def _first(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
