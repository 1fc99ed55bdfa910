"""The tool calls of a round, run one at a time so that each passes the freshness check on its own."""

import asyncio
from functools import partial
from typing import TYPE_CHECKING, Any

import msgspec

from tenure.actor.services import Work
from tenure.assistant.lifecycle import NEXT, Input
from tenure.assistant.prompt import shorten
from tenure.assistant.state import Approval, Turn
from tenure.assistant.tools import Tool
from tenure.models.port import Message, ToolResult
from tenure.signatures import canonical
from tenure.state import encode, plain
from tenure_protocol.errors import Rejected
from tenure_protocol.values import mend_text

if TYPE_CHECKING:
    from tenure.actor.actor import Actor
    from tenure.assistant.engine import Engine

MAX_RESULT = 200_000  # bytes kept for the model
SHOWN_RESULT = 2_000  # bytes shown in the messages


def call_id(turn: Turn) -> str:
    """Ours, not the model's: some models reuse ids, and a late approval must not reach a later call."""
    return f"{turn.generation}.{len(turn.results)}"


class ToolCalls:
    __slots__ = ("_actor", "_engine", "acting")

    def __init__(self, actor: "Actor", engine: "Engine") -> None:
        self._actor = actor
        self._engine = engine
        self.acting: str | None = None  # the turn whose synchronous tool is running now

    def step(self, name: str) -> None:
        """Take the turn's next call one stage on."""
        ledger = self._actor.ledger
        with ledger.reading():
            turn = self._engine.memory.turns[name]
            tool = turn.calls[len(turn.results)].name
        try:
            ledger.transact(tool, partial(self._advance, name), limited=True)
        except (Exception, SystemExit) as error:
            self._finish(name, None, self._actor.refusal_for(tool, error).message, True)
        finally:
            self.acting = None

    def approve(self, call: str, allow: bool) -> None:
        engine, user = self._engine, self._actor.ledger.user
        self._actor.ledger.stir()
        if call not in engine.state.approvals:
            raise Rejected("conflict", "That call is not waiting for approval. It was answered or withdrawn.")
        turn = next(turn for turn in engine.memory.turns.values() if call_id(turn) == call)
        del engine.state.approvals[call]
        self._actor.ledger.announce({"type": "approval", "call": call, "allow": allow})
        if allow:
            turn.stage = NEXT[turn.stage, Input.ALLOWED]
        else:
            self._answer(turn, f"{user.name} did not allow this call.", "denied")

    def abandon(self, name: str, turn: Turn) -> None:
        """The turn ends early. An API refuses a history in which a call has no result."""
        if turn.calls:
            self._engine.state.approvals.pop(call_id(turn), None)
            if turn.stage == "running_tool":
                self._answer(turn, "Interrupted while running. It may or may not have taken effect.", "stopped")
            elif name == self.acting:
                self._answer(turn, "Done. This ended the turn.", "complete")
            for call in turn.calls[len(turn.results) :]:
                turn.results.append(ToolResult(call.id, "Not run: the turn ended first.", failed=True))
            self.close_round(turn)

    def close_round(self, turn: Turn) -> None:
        turn.own.append(Message("user", tuple(plain(turn.results))))
        turn.calls, turn.results = [], []

    def launch(self, name: str) -> Work:
        turn = self._engine.memory.turns[name]
        return partial(self._run, name, call_id(turn), turn.calls[len(turn.results)].name, self._arguments(turn))

    def _advance(self, name: str) -> None:
        self._actor.ledger.stir()
        turn = self._engine.memory.turns[name]
        tool = self._tool(turn.calls[len(turn.results)].name)
        encoded = self._arguments(turn)
        canonical(encoded.encode(), self._actor.services.settings.max_nesting)
        arguments = tool.read(encoded, call_id(turn))
        if tool.approval and turn.stage != "approved":
            turn.stage = NEXT[turn.stage, Input.NEEDS_APPROVAL]
            self._engine.state.approvals[call_id(turn)] = Approval(tool.spec.name, msgspec.json.decode(encoded))
        elif tool.is_async:
            turn.stage = NEXT[turn.stage, Input.LAUNCHED]
        else:
            self.acting = name
            text = self._as_text(tool.method(self._actor.session, **arguments))
            if name in self._engine.memory.turns:  # unless the tool stopped its own turn
                self._answer(self._engine.memory.turns[name], text, "complete")

    async def _run(self, name: str, call: str, tool_name: str, arguments: str) -> None:
        actor, failed = self._actor, True
        try:
            tool = self._tool(tool_name)
            async with actor.services.clock.timeout(tool.timeout):
                text = self._as_text(await tool.method(actor.session, **tool.read(arguments, call)))
            failed = False
        except TimeoutError:
            text = "The tool timed out. It may or may not have taken effect."
        except (Exception, SystemExit, asyncio.CancelledError) as error:
            if (task := asyncio.current_task()) and task.cancelling():
                raise  # otherwise the tool awaited something that was cancelled, and its turn still needs an answer
            refusal = actor.refusal_for(tool_name, error)
            text = refusal.message if refusal is error else "The tool failed. It may or may not have taken effect."
        actor.report(partial(self._finish, name, call, text, failed))

    def _finish(self, name: str, errand: str | None, text: str, failed: bool) -> None:
        def answer() -> None:
            self._actor.ledger.stir()
            self._answer(self._engine.memory.turns[name], text, "failed" if failed else "complete")

        if errand is None or errand in self._engine.errands:
            self._actor.ledger.transact("tool result", answer)

    def _answer(self, turn: Turn, text: str, status: str) -> None:
        call = turn.calls[len(turn.results)]
        text = shorten(mend_text(text), MAX_RESULT) if text.strip() else "(nothing)"
        turn.results.append(ToolResult(call.id, text, failed=status != "complete"))
        turn.stage = NEXT[turn.stage, Input.TOOL_ANSWERED]
        details = {"tool": call.name, "status": status, "generation": turn.generation}
        self._engine.transcript.add("tool", shorten(text, SHOWN_RESULT), turn.clock, **details)

    def _tool(self, name: str) -> Tool:
        if name not in self._actor.kind.tools:
            raise Rejected("unknown_action", f"There is no tool {name!r}.")
        return self._actor.kind.tools[name]

    def _arguments(self, turn: Turn) -> str:
        return turn.calls[len(turn.results)].arguments.strip() or "{}"

    def _as_text(self, result: Any) -> str:
        if result is None:
            return "Done."
        return result if isinstance(result, str) else encode(result, self._actor.services.settings.max_nesting).decode()
