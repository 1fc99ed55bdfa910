"""What the model is shown: feeding events into the history, trimming it, and making each request."""

from hashlib import blake2b
from typing import TYPE_CHECKING

import msgspec

from tenure.assistant import prompt
from tenure.assistant.state import Memory, Turn
from tenure.models.port import Message, Request, Text
from tenure.state import plain

if TYPE_CHECKING:
    from tenure.actor.actor import Actor

SMALLEST_WINDOW = 200


class History:
    """Made for one change, over the view of the memory that is open in it."""

    def __init__(self, actor: "Actor", memory: Memory) -> None:
        self._memory = memory
        self._config = actor.kind.assistant
        self._model = actor.services.caller.model.name
        self._system = f"{self._config.system}\n\n{prompt.GROUND_RULES}".strip()
        self._tools = tuple(tool.spec for tool in actor.kind.tools.values())

    @property
    def budget(self) -> int:
        return min(self._config.context_tokens, self._memory.window or self._config.context_tokens)

    def feed(self, into: list[Message], context: str | None, count: int) -> None:
        """Move `count` unseen events to the end of `into`, behind the context if that is news."""
        memory = self._memory
        if context and context != memory.context:
            memory.context = context
            into.append(Message("user", (Text(prompt.context_text(context)),)))
        for event in memory.unseen[:count]:
            into.append(Message("user", (Text(event.prompt),)))
        del memory.unseen[:count]

    def absorb(self, turn: Turn) -> None:
        """Append an ended turn's rounds."""
        memory, own = self._memory, plain(turn.own)
        memory.history.extend(own if turn.base == len(memory.history) else prompt.without_thinking(own))

    def prepare(self, turn: Turn) -> None:
        """Make the history fit for this turn's next request."""
        memory = self._memory
        prefix = blake2b(msgspec.json.encode((self._model, self._system, self._tools)), digest_size=8).hexdigest()
        if prefix != memory.prefix:
            memory.prefix, memory.window = prefix, None
            self.forget_thinking()
        if self._size(turn) > self.budget:
            self._trim()

    def shrink(self, turn: Turn) -> bool:
        """The model's window is smaller than the budget. Returns whether the next request will be smaller."""
        before = self._size(turn)
        self._memory.window = max(SMALLEST_WINDOW, min(self.budget, before) * 2 // 3)
        self._trim()
        self.forget_thinking()  # a smaller budget shortens long parts differently
        return self._size(turn) < before

    def forget_thinking(self) -> None:
        memory = self._memory
        for messages in (memory.history, *(turn.own for turn in memory.turns.values())):
            current = plain(messages)
            for index, bare in enumerate(prompt.without_thinking(current)):
                if bare != current[index]:
                    messages[index] = bare

    def request(self, turn: Turn) -> Request:
        return Request(
            self._system, prompt.arrange(self._seen(turn), self.budget), self._tools, self._config.max_tokens
        )

    def _seen(self, turn: Turn) -> list[Message]:
        return plain(self._memory.history)[: turn.base] + plain(turn.own)

    def _size(self, turn: Turn) -> int:
        return prompt.estimate(self._seen(turn), self.budget)

    def _trim(self) -> None:
        memory = self._memory
        history, turns = plain(memory.history), list(memory.turns.values())
        cut = prompt.first_to_keep(history, self.budget, limit=min(turn.base for turn in turns) - 1)
        if cut == 0 or history[:cut] == [prompt.TRIMMED]:
            return
        kept = history[cut:]
        opening = [prompt.TRIMMED]
        if memory.context and (context := Message("user", (Text(prompt.context_text(memory.context)),))) not in kept:
            opening = [Message("user", prompt.TRIMMED.parts + context.parts)]
        memory.history = opening + kept
        for turn in turns:
            turn.base += len(opening) - cut
        self.forget_thinking()
