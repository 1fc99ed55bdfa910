"""Every way that a model call or a turn ends: committed, failed, discarded or cut short."""

from functools import partial
from typing import TYPE_CHECKING

import structlog

from tenure.assistant import prompt
from tenure.assistant.generation import Generation
from tenure.assistant.lifecycle import NEXT, STATUS, Input, backoff
from tenure.assistant.state import Failure, Turn
from tenure.models.port import CONTEXT_OVERFLOW, Message, ModelError, Reply, Text, ToolUse
from tenure_protocol.values import mend_text

if TYPE_CHECKING:
    from tenure.actor.actor import Actor
    from tenure.assistant.engine import Engine

RUNAWAY_RESTARTS = 5
REFUSALS_IN_A_ROW = 2

log = structlog.get_logger()


class Outcomes:
    """Carries out what the Engine has decided, inside the change that is open."""

    __slots__ = ("_actor", "_engine")

    def __init__(self, actor: "Actor", engine: "Engine") -> None:
        self._actor = actor
        self._engine = engine

    def commit(self, name: str, turn: Turn, reply: Reply) -> None:
        engine, text = self._engine, reply.text
        uses = [part for part in reply.parts if isinstance(part, ToolUse)]
        stop = "complete" if reply.stop == "tools" and not uses else reply.stop
        if stop == "complete" and turn.rounds == 1 and not text.strip():
            return self.call_failed(name, turn, ModelError("empty_reply", "The model finished without a word."))
        self.end_generation(turn, stop, valid=True, text=text)
        if text.strip() or STATUS[stop] != "complete":
            engine.transcript.add("assistant", text, turn.clock, status=STATUS[stop], generation=turn.generation)
        engine.memory.refusals = engine.memory.refusals + 1 if stop == "refused" else 0
        if stop == "tools" or (STATUS[stop] == "complete" and not uses):
            engine.history.add_round(turn, reply.parts)
        elif stop != "refused":  # cut off, so its thinking and its calls are unfinished
            engine.history.add_round(turn, (Text(text),))

        if stop == "tools":
            turn.calls = uses
            turn.stage = NEXT[turn.stage, Input.WANTS_TOOLS]
        elif stop == "paused":
            turn.own.append(prompt.CONTINUE)
            turn.stage = NEXT[turn.stage, Input.GO_AGAIN]
        else:
            if stop == "context_full":
                engine.history.shrink(turn)
            elif engine.memory.refusals >= REFUSALS_IN_A_ROW:
                engine.history.withhold(turn)
            self._close(name)
            engine.memory.restarts = 0

    def call_failed(self, name: str, turn: Turn, error: ModelError) -> None:
        history = self._engine.history
        self.end_generation(turn, "failed", valid=False, error=error.code)
        # Each of these cures leaves less to cure, so going again cannot go on for ever.
        if (error.code == CONTEXT_OVERFLOW and history.shrink(turn)) or (
            error.code == "bad_request" and "thinking" in error.message and history.forget_thinking()
        ):
            self.repeat_round(turn)
        else:
            self.fail(name, error.code, error.message)

    def repeat_round(self, turn: Turn) -> None:
        turn.rounds -= 1
        turn.stage = NEXT[turn.stage, Input.GO_AGAIN]

    def fail(self, name: str, code: str, message: str) -> None:
        self._close(name)
        self._engine.memory.restarts = 0
        self._engine.state.error = Failure(code, mend_text(message))
        self._warn("reply_failed", code=code, why=message)

    def discard(self, name: str, reason: str) -> None:
        turn = self._engine.memory.turns[name]
        if turn.stage == "streaming":
            self.end_generation(turn, reason, valid=False)
        self._close(name)
        self.restart()

    def cut_short(self, name: str, reason: str) -> None:
        turn, transcript = self._engine.memory.turns[name], self._engine.transcript
        if turn.stage == "streaming":
            text = transcript.draft_text(turn.generation)
            self.end_generation(turn, reason, valid=bool(text.strip()))
            if text.strip():
                transcript.add("assistant", text, turn.clock, status="stopped", generation=turn.generation)
                turn.own.append(Message("assistant", (Text(text + prompt.CUT_SHORT),)))
        self._close(name)

    def restart(self) -> None:
        memory = self._engine.memory
        memory.restarts += 1
        memory.not_before = self._engine.now + backoff(memory.restarts)
        if memory.restarts % RUNAWAY_RESTARTS == 0:
            self._warn("runaway_restarts", restarts=memory.restarts)

    def end_generation(
        self, turn: Turn, reason: str, *, valid: bool, text: str | None = None, error: str | None = None
    ) -> None:
        engine = self._engine
        text = engine.transcript.draft_text(turn.generation) if text is None else text
        engine.transcript.close_draft(turn.generation)
        generation = engine.generations.get(turn.generation) or Generation(self._actor, turn.generation)
        generation.audit(engine.memory, turn, text, reason, valid=valid, error=error)

    def _close(self, name: str) -> None:
        engine = self._engine
        turn = engine.memory.turns[name]
        engine.calls.abandon(name, turn)
        engine.history.absorb(turn)
        del engine.memory.turns[name]

    def _warn(self, event: str, **facts: object) -> None:
        ledger = self._actor.ledger
        ledger.after_commit(partial(log.warning, event, session=ledger.key, **facts))
