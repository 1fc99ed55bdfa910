"""A session's jobs, from inside the actor: starting, waking, cancelling and recovering them."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec

from tenure.actor.services import Errands, Work
from tenure.assistant.state import Failure
from tenure.jobs.api import Job
from tenure.jobs.definition import definition_of
from tenure.jobs.execution import Execution
from tenure.jobs.journal import Journal
from tenure.jobs.state import MAX_CRASHES, JobMemory, JobStates, Run, Step
from tenure.state import encode, plain
from tenure_protocol.errors import Rejected
from tenure_protocol.wire import NAME, NAME_RULE

if TYPE_CHECKING:
    from tenure.actor.actor import Actor

P = ParamSpec("P")


class Jobs:
    """A session's jobs, as `self.jobs`."""

    __slots__ = ("_book",)

    def __init__(self, book: "JobBook") -> None:
        self._book = book

    def start(
        self, id: str, job: Callable[Concatenate[Job, P], Awaitable[Any]], /, *args: P.args, **kwargs: P.kwargs
    ) -> bool:
        """Start a job with this action's change. If the id was used before, do nothing and return False."""
        return self._book.start(id, job, args, kwargs)

    def __contains__(self, id: str) -> bool:
        """Whether this id has been used."""
        return self._book.knows(id)

    def cancel(self, id: str) -> bool:
        """Interrupt a job at once. Returns False if it had already ended."""
        return self._book.cancel(id)

    def answer(self, id: str, name: str, value: object) -> None:
        """Give a job what its `job.ask(name, ...)` is waiting for."""
        self._book.answer(id, name, value)


class JobBook:
    def __init__(self, actor: "Actor") -> None:
        self._actor = actor
        self._ledger = actor.ledger
        self._executions: dict[str, Execution] = {}
        self._next: tuple[str, str | None] = ("", None)  # the job that is due first, and its pause or its deadline
        self.errands = Errands(actor.ledger, actor.services.tasks)
        self.api = Jobs(self)
        self.threads: set[asyncio.Future[object]] = set()  # steps running in threads, which the test kit waits for
        self.busy = False  # a job that only sleeps or waits can be moved

    def journal(self, id: str) -> Journal:
        return Journal(self._ledger, id, self._actor.services.clock.now())

    def is_current(self, execution: Execution) -> bool:
        return self._executions.get(execution.id) is execution

    def knows(self, id: str) -> bool:
        return self.is_unfinished(id) or id in self._memory.ended

    def is_unfinished(self, id: str) -> bool:
        return id in self._memory.runs

    def start(self, id: str, function: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        journal, definition, services = self.journal(id), definition_of(function), self._actor.services
        memory = self._memory
        if not isinstance(id, str) or not NAME.fullmatch(id):
            raise Rejected("invalid_args", f"A job's id must be {NAME_RULE}")
        if self.knows(id):
            return False
        if len(memory.runs) >= services.settings.max_jobs:
            raise Rejected("busy", f"A session may have {services.settings.max_jobs} unfinished jobs.")
        deadline = None if definition.timeout is None else float(services.clock.now() + definition.timeout)
        encoded = definition.arguments.write(args, kwargs, services.settings.max_nesting)
        journal.start(definition.function.__name__, Run(definition.function.__module__, encoded, deadline))
        return True

    def cancel(self, id: str) -> bool:
        journal = self.journal(id)
        if id in self._memory.ended:
            return False
        if id not in self._memory.runs:
            raise Rejected("not_found", f"There is no job {id!r}.")
        journal.end("cancelled")
        return True

    def answer(self, id: str, question: str, answer: object) -> None:
        journal = self.journal(id)
        if id not in self._memory.runs or question not in journal.state.questions:
            raise Rejected("conflict", f"Job {id!r} is not waiting for an answer to {question!r}.")
        self._resume(id, question, Step("ask", encode(answer, self._actor.services.settings.max_nesting).decode()))

    def recover(self) -> None:
        """Count a crash against each job that was running, before it runs again and can cause the next."""

        def count() -> None:
            for id in list(self._memory.runs):
                journal = self.journal(id)
                for step in list(journal.state.output):
                    journal.withdraw(step)
                run = journal.run
                crashed = journal.state.status == "running" and not run.excused
                guilty = crashed and run.on_trial
                run.crashes += crashed
                run.excused = run.on_trial = False
                if guilty:
                    reason = f"Its worker died {MAX_CRASHES} times in a row while it ran."
                    journal.end("failed", error=Failure("crashed", reason))

        self._ledger.transact("recover", count)

    def excuse(self) -> None:
        def mark() -> None:
            states = self._ledger.document.view("jobs", JobStates)
            for id, run in self._memory.runs.items():
                run.excused = states[id].status == "running"

        self._ledger.transact("excuse", mark)

    def plan(self) -> float | None:
        states = self._ledger.document.view("jobs", JobStates)
        wanted: dict[str, Callable[[], Work]] = {}
        due, self.busy = None, False
        for id, run in self._memory.runs.items():
            running = states[id].status == "running"
            self.busy |= running
            if running or id in self.errands:
                wanted[id] = partial(self._launch, id)
            for name, at in [(None, run.deadline), *((name, pause.until) for name, pause in run.pauses.items())]:
                if at is not None and (due is None or at < due):
                    due, self._next = at, (id, name)
        self.errands.follow(wanted)
        self._executions = {id: execution for id, execution in self._executions.items() if id in wanted}
        return due

    def wake(self, now: float) -> None:
        id, name = self._next

        def expire() -> None:
            journal = self.journal(id)
            if name is None:
                journal.end("timeout", error=Failure("timeout", "The job did not finish in time."))
            elif journal.run.pauses[name].kind == "ask":
                self._resume(id, name, Step("ask", error=Failure("timeout", f"Nobody answered {name!r} in time.")))
            else:
                self._resume(id, name, Step("sleep"))

        self._ledger.transact("job", expire)

    @property
    def _memory(self) -> JobMemory:
        return self._ledger.document.view("jobs", JobMemory, hidden=True)

    def _resume(self, id: str, name: str, step: Step) -> None:
        """With no execution in memory, the next plan starts one, and it finds the step recorded."""
        self.journal(id).record(name, step)
        if execution := self._executions.get(id):
            self._ledger.after_commit(partial(execution.resume, name, step))

    def _launch(self, id: str) -> Work:
        state = self._ledger.document.view("jobs", JobStates)[id]
        execution = self._executions[id] = Execution(self._actor, id, plain(state), plain(self._memory.runs[id]))
        return execution.run
