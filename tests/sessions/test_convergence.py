"""One order, stored before seen, and once: many edits from clients that come and go."""

import asyncio
import os
import random
import signal
from collections import Counter

from tests.support.cluster import Cluster
from tests.support.stock import Copy, fresh, join

APP = """
from typing import Any
import msgspec
from tenure import App, Rejected, Session, action

class State(msgspec.Struct):
    applied: list[str] = []
    items: list[Any] = []
    values: dict[str, Any] = {}

class Pad(Session[State]):
    @action
    def edit(self, mark: str, how: str, key: str, at: int, value: Any) -> int:
        state = self.state
        state.applied.append(mark)
        if how == "set":
            state.values[key] = value
        elif how == "unset":
            state.values.pop(key, None)
        elif how == "insert":
            state.items.insert(at % (len(state.items) + 1), value)
        elif how == "move" and state.items:
            state.values[key] = state.items.pop(at % len(state.items))
        elif how == "fail":
            state.items.clear()
            raise Rejected("unlucky")
        return len(state.applied)

app = App(pad=Pad)
"""
EDITS = 1000
KEYS = ["", "a", "a/b", "~", "~1", "-", "0", "é\0"]
VALUES = [None, True, 1, 1.5, "x\u2028", [], {"a": [1, {"": None}]}]


async def edit_and_drop(machine, name, random, answers):
    """Sends in bursts, and at random points drops the connection with actions unanswered."""
    copy, unanswered, made = Copy(), {}, 0
    while made < EDITS or unanswered:
        if random.random() < 0.3:
            copy = Copy()  # as a new tab would
        async with join(machine, "pad/p", copy, user=name) as client:
            for id, args in unanswered.items():
                await client.post("edit", id, **args)
            while True:
                for _ in range(min(random.randrange(30), EDITS - made)):
                    made += 1
                    id, how = f"{name}:{made}", random.choice(["set", "unset", "insert", "move", "fail"])
                    place = {"key": random.choice(KEYS), "at": random.randrange(99)}
                    unanswered[id] = {"mark": id, "how": how, "value": random.choice(VALUES), **place}
                    await client.post("edit", id, **unanswered[id])
                if random.random() < 0.25:
                    client.websocket.transport.abort()
                    break
                for _ in range(random.randint(0, len(unanswered))):
                    answer = await client.receive(lambda message: message["type"] in ("ack", "error"))
                    del unanswered[answer["id"]]
                    answers[answer["id"]] = answer
                if made == EDITS and not unanswered:
                    break
    return copy


async def test_every_copy_equals_a_fresh_sync_and_the_state_after_a_crash(tmp_path):
    async with Cluster(tmp_path, embedded=True) as cluster:
        machine = await cluster.start(APP, workers=2, gateways=2, rate_limit=0)
        answers, names = {}, ["ada", "bo", "cy"]
        copies = await asyncio.gather(*(edit_and_drop(machine, name, random.Random(name), answers) for name in names))

        truth = await fresh(machine, "pad/p")
        for copy in copies:
            async with join(machine, "pad/p", copy) as client:
                assert client.first["type"] == "resumed"
                await client.reach(truth["seq"])
            assert copy.state == truth["state"]

        applied = truth["state"]["app"]["applied"]
        acked = {id: answer["result"] for id, answer in answers.items() if answer["type"] == "ack"}
        assert len(answers) == 3 * EDITS and len(acked) > 2 * EDITS
        assert {answer["code"] for answer in answers.values() if answer["type"] == "error"} == {"unlucky"}
        assert Counter(applied) == Counter(list(acked))
        assert all(applied[place - 1] == id for id, place in acked.items())  # a resend got the first answer
        for name in names:
            own = [int(id.partition(":")[2]) for id in applied if id.startswith(name)]
            assert own == sorted(own)

        await machine.restart()
        assert await fresh(machine, "pad/p") == truth


async def test_a_crowd_that_joins_a_large_state_during_writes_and_a_failover_converges(cluster):
    machine, key = await cluster.start(workers=2, rate_limit=0), "workspace/large"

    async def visit():
        async with join(machine, key) as client:
            while "end" not in client.copy.state["app"]["values"]:
                await client.receive()
            return client.copy.state

    async with join(machine, key) as writer:
        for n in range(4):  # large enough to cross the link in pieces, and to be written to one client at a time
            await writer.act("set", key=f"block{n}", value=f"{n}é" * 100_000)
        owner, visits = await cluster.owner(key), []
        for n in range(30):
            visits.append(asyncio.create_task(visit()))
            await writer.act("set", key=f"k{n}", value=n)
            if n == 15:
                os.kill(owner["pid"], signal.SIGKILL)
        await writer.act("set", key="end", value=True)
        assert await asyncio.gather(*visits) == [(await fresh(machine, key))["state"]] * 30
