"""Takes a session's events through debounce, generation and tools to a committed reply."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from tenure.actor.services import Errands, Work
from tenure.assistant import prompt
from tenure.assistant.calls import ToolCalls, call_id
from tenure.assistant.generation import Generation, new_token
from tenure.assistant.history import History
from tenure.assistant.lifecycle import ACTIONABLE, IN_FLIGHT, NEXT, OVERLAP, Input, Overlap, put_off
from tenure.assistant.outcomes import Outcomes
from tenure.assistant.state import AssistantState, Memory, Turn, Unseen, Wait
from tenure.assistant.transcript import Transcript
from tenure.errors import StateError
from tenure.models.port import ModelError, Reply, Usage
from tenure_protocol.errors import Rejected
from tenure_protocol.link import SERVER
from tenure_protocol.values import mend_text
from tenure_protocol.wire import EVENT_KINDS, EventKind

if TYPE_CHECKING:
    from tenure.actor.actor import Actor

NOW = 0.0  # as a due time


class Engine:
    def __init__(self, actor: "Actor") -> None:
        self._actor = actor
        self._ledger = actor.ledger
        self._config = config = actor.kind.assistant
        self._policy = config.policy or actor.services.settings.policy
        self._debounce = actor.services.settings.debounce if config.debounce is None else config.debounce
        self.generations: dict[str, Generation] = {}
        self.errands = Errands(actor.ledger, actor.services.tasks)
        self.calls = ToolCalls(actor, self)
        self._outcomes = Outcomes(actor, self)
        self.active_since = math.inf  # since when it has been neither idle nor waiting for a person

    # Views, good only inside the change that is open.

    @property
    def state(self) -> AssistantState:
        return self._ledger.document.view("assistant", AssistantState)

    @property
    def memory(self) -> Memory:
        return self._ledger.document.view("assistant", Memory, hidden=True)

    @property
    def transcript(self) -> Transcript:
        return Transcript(self._ledger, self.now, self._actor.services.settings.max_state)

    @property
    def history(self) -> History:
        return History(self._actor, self.memory)

    @property
    def now(self) -> float:
        return float(self._actor.services.clock.now())

    # What handlers call.

    def tell(self, text: str, kind: EventKind | None) -> None:
        self._ledger.stir()
        user = self._ledger.user
        kind = kind or ("system_event" if user is SERVER else "user_message")
        if kind not in EVENT_KINDS or not isinstance(text, str):
            raise StateError(f"tell() takes a string and one of these kinds: {', '.join(EVENT_KINDS)}.")
        if not text.strip():
            raise Rejected("invalid_args", "A message cannot be blank.")
        if self._policy == "reject" and kind == "user_message" and self.memory.turns:
            raise Rejected("busy", "The assistant is answering. Send this when it has finished, or stop it.")
        clock = self._tick()
        source = {"kind": kind, "by": user.id, "name": user.name}
        self.transcript.add("user" if kind == "user_message" else "event", text, clock, **source)
        self.memory.unseen.append(Unseen(prompt.event_text(kind, user.name, text), clock))
        self.state.error = None
        self._want_reply()

    def touch(self) -> None:
        self._ledger.stir()
        restarts = self.memory.restarts
        self._tick()
        if self.memory.wait is not None or self.memory.restarts > restarts:
            self._want_reply()

    def stop(self) -> bool:
        self._ledger.stir()
        memory = self.memory
        was_active = bool(memory.turns) or memory.wait is not None
        for name in list(memory.turns):
            self._outcomes.cut_short(name, "stopped")
        for index, event in enumerate(memory.unseen):
            if event.asks:
                memory.unseen[index] = Unseen(event.prompt, event.clock, asks=False)
        memory.wait, memory.restarts, memory.not_before = None, 0, 0.0
        self._show_phase()
        return was_active

    # The token budget, which jobs share.

    def check_budget(self) -> None:
        budget = self._config.token_budget
        if budget is not None and self.memory.spent >= budget:
            raise Rejected("budget_exhausted", f"This session has used its {budget} tokens.")

    def charge(self, usage: Usage) -> None:
        def add() -> None:
            self.memory.spent += usage.input_tokens + usage.output_tokens

        self._ledger.transact("charge", add)

    # What the actor calls.

    @property
    def busy(self) -> bool:
        return bool(self.errands)

    def recover(self) -> None:
        """A call that was streaming when the session was last owned is gone. Withdraw it and go again."""

        def withdraw() -> None:
            for name, turn in list(self.memory.turns.items()):
                if turn.stage == "streaming":
                    self._outcomes.end_generation(turn, "lost", valid=False)
                    self._outcomes.repeat_round(turn)
                elif turn.stage == "running_tool" and self._is_stale(turn):
                    self._discard_stale(name)  # it was let finish, but must not be started again

        self._change(withdraw)

    def plan(self) -> float | None:
        memory, due = self.memory, None
        wanted: dict[str, Callable[[], Work]] = {}
        for name, turn in memory.turns.items():
            if turn.stage == "streaming":
                wanted[turn.generation] = partial(self._launch, name)
            elif turn.stage == "running_tool":
                wanted[call_id(turn)] = partial(self.calls.launch, name)
            elif self._has_step(turn):
                due = NOW
        self.errands.follow(wanted)
        at_rest = self.state.phase == "idle" or self.state.approvals
        self.active_since = math.inf if at_rest else min(self.active_since, self.now)
        self.generations = {token: each for token, each in self.generations.items() if token in wanted}
        room = self._config.max_parallel if self._policy == "parallel" else 1
        if due is None and memory.wait is not None and len(memory.turns) < room:
            due = max(memory.wait.until, memory.not_before)
        return due

    def wake(self, now: float) -> None:
        with self._ledger.reading():
            ready = [(name, turn) for name, turn in self.memory.turns.items() if self._has_step(turn)]
            if ready:
                name, turn = ready[0]
                stale, calls_left = self._is_stale(turn), len(turn.calls) > len(turn.results)
        if not ready:
            self._change(partial(self._open_turn, self._context()))
        elif stale:
            self._change(partial(self._discard_stale, name))
        elif calls_left:
            self.calls.step(name)
        else:
            self._change(partial(self._start_round, name))

    # Freshness.

    def _overlap(self, turn: Turn) -> Overlap:
        """KEEP for a turn that has seen everything. This is the clock half of the compare-and-swap."""
        if turn.clock == self.state.clock or turn.protected:
            return Overlap.KEEP
        return OVERLAP[self._policy]

    def _is_stale(self, turn: Turn) -> bool:
        return self._overlap(turn) is not Overlap.KEEP

    def _has_step(self, turn: Turn) -> bool:
        return turn.stage in ACTIONABLE or (turn.stage not in IN_FLIGHT and self._is_stale(turn))

    def _tick(self) -> int:
        state = self.state
        state.clock += 1
        for name, turn in list(self.memory.turns.items()):
            if name == self.calls.acting and turn.clock == state.clock - 1:
                turn.clock = state.clock  # a turn knows what its own tool did
            overlap = self._overlap(turn)
            if overlap is Overlap.DISCARD:
                self._outcomes.discard(name, "superseded")
            elif overlap is Overlap.CUT_SHORT:
                self._outcomes.cut_short(name, "interrupted")
                self._outcomes.restart()
        return state.clock

    def _discard_stale(self, name: str) -> None:
        self._outcomes.discard(name, "stale")
        if self.memory.wait is None:  # it was a touch that moved the clock
            self._want_reply()

    def _want_reply(self) -> None:
        memory, config, now = self.memory, self._config, self.now
        if self._policy == "parallel":
            memory.wait = memory.wait or Wait(now, now)
        else:
            memory.wait = put_off(memory.wait, now, self._debounce, config.max_resets, config.max_wait)
        self._show_phase()

    # A turn, from start to end.

    def _open_turn(self, context: str | None) -> None:
        memory = self.memory
        if memory.wait is None:
            return  # the context hook called stop()
        self.state.error = None
        asking = [index for index, event in enumerate(memory.unseen) if event.asks]
        one_of_many = self._policy == "parallel" and len(asking) > 1
        count = asking[0] + 1 if one_of_many else len(memory.unseen)
        clock = memory.unseen[count - 1].clock if one_of_many else self.state.clock
        self.history.feed(memory.history, context, count)
        if memory.history[-1].role == "assistant":  # interrupted by a touch, which adds no event
            memory.history.append(prompt.CONTINUE)
        if not one_of_many:
            memory.wait = None
        protected = self._config.max_restarts is not None and memory.restarts >= self._config.max_restarts
        name = new_token(self.now)
        memory.turns[name] = Turn(clock, len(memory.history), protected)

    def _start_round(self, name: str) -> None:
        memory, config = self.memory, self._config
        turn = memory.turns[name]
        if turn.calls:
            self.calls.close_round(turn)
            turn.stage = NEXT[turn.stage, Input.ALL_ANSWERED]
        if turn.clock == self.state.clock and memory.unseen and self._policy != "parallel":
            self.history.feed(turn.own, None, len(memory.unseen))  # told by the turn's own tools
            memory.wait = None
        try:
            self.check_budget()
        except Rejected as refusal:
            return self._outcomes.fail(name, refusal.code, refusal.message)
        if turn.rounds >= config.max_rounds:
            return self._outcomes.fail(
                name, "too_many_rounds", f"The assistant had no answer after {turn.rounds} rounds."
            )
        self.history.prepare(turn)
        turn.rounds += 1
        turn.generation, turn.started = new_token(self.now), self.now
        turn.stage = NEXT[turn.stage, Input.STARTED]
        self.transcript.open_draft(turn.generation)

    def _launch(self, name: str) -> Work:
        turn = self.memory.turns[name]
        generation = self.generations[turn.generation] = Generation(self._actor, turn.generation)

        def finished(outcome: Reply | ModelError) -> None:
            self._change(partial(self._finish, name, generation.token, outcome))

        return partial(generation.run, self.history.request(turn), finished)

    def _finish(self, name: str, token: str, outcome: Reply | ModelError) -> None:
        turn = self.memory.turns.get(name)
        if turn is None or (turn.stage, turn.generation) != ("streaming", token):
            return  # the token half of the compare-and-swap: this call was given up while its result was on the way
        if self._is_stale(turn):
            self._discard_stale(name)
        elif isinstance(outcome, ModelError):
            self._outcomes.call_failed(name, turn, outcome)
        else:
            self._outcomes.commit(name, turn, outcome)

    def _context(self) -> str | None:
        """In a change of its own, so that a hook that fails costs the reply its context and nothing more."""
        found: list[str | None] = []
        ran = self._actor.attempt("context", lambda: found.append(self._actor.session.context()))
        return mend_text(str(found[0])) if ran and found[0] is not None else None

    def _change(self, work: Callable[[], None]) -> None:
        def change() -> None:
            self._ledger.stir()
            work()
            self._show_phase()

        self._ledger.transact("assistant", change)

    def _show_phase(self) -> None:
        memory = self.memory
        self.state.phase = "processing" if memory.turns else "idle" if memory.wait is None else "debouncing"
