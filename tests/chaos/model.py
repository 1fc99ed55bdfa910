"""What the loopback model answers. Each answer begins with its call's name, so the log can be tied to the request."""

import random
import re
from collections import deque

from tests.chaos.evidence import ModelCall
from tests.support.model_server import Cut, Reset, Stall, Status, StreamError, Think, Tool, paced

FAILURES = (Status(529), Status(500), Status(429, retry_after=0.2), StreamError(), Reset(), Cut(), Stall())


class Model:
    def __init__(self, seed):
        self.calls = {}
        self.failures = deque()  # for the next calls
        self._random = random.Random(f"{seed}:model")

    def respond(self, call):
        """Runs in the model server's thread."""
        draw, name = self._random, f"c{call.number}"
        nudges = re.findall(r"nudges=(\d+)", "".join(text for _, text in call.turns))
        tools = []
        if call.body.get("tools") and draw.random() < (0.15 if call.results else 0.45):
            tools = [Tool(tool, {"call": name}) for tool in draw.sample(["stamp", "look_up"], draw.randint(1, 2))]
        text = " ".join([name, *(f"w{n}" for n in range(draw.randint(2, 7)))])
        self.calls[name] = ModelCall(call.events, int(nudges[-1]) if nudges else None, text, bool(tools))
        words = paced(text, 0.05)
        try:
            failure = self.failures.popleft()
        except IndexError:
            return [*([Think("Hm.")] if draw.random() < 0.3 else []), *words, *tools]
        return [failure] if isinstance(failure, Status) else [*words[:4], failure]
