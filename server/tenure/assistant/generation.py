"""One model call: the task that makes it, and its row in the audit trail."""

import os
import uuid
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import structlog
from prometheus_client import Counter

from tenure.assistant.prompt import BYTES_PER_TOKEN
from tenure.assistant.state import AssistantState, Memory, Turn
from tenure.assistant.transcript import find_draft
from tenure.models.port import ModelError, Reply, Request, Usage

if TYPE_CHECKING:
    from tenure.actor.actor import Actor

GENERATIONS = Counter("tenure_generations", "Model calls for replies, by how they ended.", ["outcome"])
TOKENS = Counter("tenure_tokens", "Tokens in and out of those calls.")
WASTED_TOKENS = Counter("tenure_wasted_tokens", "Tokens in and out of the calls whose reply was not kept.")

log = structlog.get_logger()


def new_token(now: float) -> str:
    """A UUIDv7."""
    raw = bytearray(int(now * 1000).to_bytes(6) + os.urandom(10))
    raw[6] = raw[6] & 0x0F | 0x70
    raw[8] = raw[8] & 0x3F | 0x80
    return str(uuid.UUID(bytes=bytes(raw)))


class Generation:
    """The unstored side of a call. Its task cannot touch the state, and reports to the actor instead."""

    def __init__(self, actor: "Actor", token: str) -> None:
        self._actor = actor
        self.token = token
        self.usage = Usage()
        self.first_text_at: float | None = None

    async def run(self, request: Request, finished: Callable[[Reply | ModelError], object]) -> None:
        actor = self._actor
        structlog.contextvars.bind_contextvars(generation=self.token)
        outcome: Reply | ModelError
        try:
            outcome = await actor.services.caller.call(
                request,
                owner=actor.ledger.key,
                on_text=self._on_text,
                on_retry=lambda: actor.report(partial(self._edit_draft, None)),
                usage=self.usage,
                deadline=actor.kind.assistant.timeout,
            )
        except ModelError as error:
            outcome = error
        actor.report(partial(finished, outcome))

    def _on_text(self, text: str) -> None:
        if self.first_text_at is None:
            self.first_text_at = self._actor.services.clock.now()
        self._actor.report(partial(self._edit_draft, text))

    def _edit_draft(self, text: str | None) -> None:
        """Add to the draft or, for a failed attempt, empty it."""
        ledger = self._actor.ledger

        def edit() -> None:
            draft = find_draft(ledger.document.view("assistant", AssistantState), self.token)
            if text is None:
                draft.chunks = []
            else:
                draft.chunks.append(text)

        if self.token in self._actor.assistant.errands:
            ledger.transact("draft", edit)

    def audit(self, memory: Memory, turn: Turn, text: str, reason: str, *, valid: bool, error: str | None) -> None:
        actor, usage = self._actor, self.usage
        # The provider counts output only at the end of a call, which an aborted one never reaches.
        estimated = usage.estimated or (reason not in ("complete", "tools", "paused") and not usage.output_tokens)
        estimated = estimated or reason in ("superseded", "interrupted", "stopped", "lost")
        output = max(usage.output_tokens, len(text.encode()) // BYTES_PER_TOKEN) if estimated else usage.output_tokens
        spent = usage.input_tokens + output
        memory.spent += spent
        memory.audited += 1
        row: dict[str, Any] = {
            "valid": valid,  # first, so that the store can filter on it without parsing
            "n": memory.audited,
            "generation": self.token,
            "based_on_clock": turn.clock,
            "reason": reason,
            "error": error,
            "text": text,
            "model": actor.services.caller.model.name,
            "input_tokens": usage.input_tokens,
            "cached_tokens": usage.cached_tokens,
            "output_tokens": output,
            "estimated": estimated,
            "attempts": usage.attempts,
            "started_at": turn.started,
            "first_token_at": self.first_text_at,
            "ended_at": actor.services.clock.now(),
        }
        actor.ledger.record("replies", memory.audited, row)
        actor.ledger.announce({"type": "reply", "generation": self.token, "valid": valid, "reason": reason})
        actor.ledger.after_commit(partial(self._count, reason, valid, spent))

    def _count(self, reason: str, valid: bool, spent: int) -> None:
        GENERATIONS.labels(reason).inc()
        TOKENS.inc(spent)
        if not valid:
            WASTED_TOKENS.inc(spent)
        log.info("reply", session=self._actor.ledger.key, generation=self.token, reason=reason, tokens=spent)
