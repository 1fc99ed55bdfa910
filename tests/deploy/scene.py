"""The application that these tests deploy, and clients that keep a record of what they saw."""

import asyncio
import json
import time
from contextlib import asynccontextmanager

import httpx2

from tenure_protocol import Client

_APPLICATION = """
import asyncio, os, sys
import msgspec
from tenure import App, Assistant, Job, Session, action, job

LABEL = {label!r}

class State(msgspec.Struct):
    numbers: list[int] = []
    joins: int = 0
    {fields}

async def wait_for(path: str) -> str:
    while not os.path.exists(path):
        await asyncio.sleep(0.02)
    return LABEL

@job(timeout=600)
async def hold(job: Job, path: str) -> str:
    return await job.step("wait", wait_for, path)

class Notes(Session[State]):
    assistant = Assistant(system="Be brief.")

    def on_join(self):
        self.state.joins += 1

    @action
    def add(self, n: int) -> dict:
        self.state.numbers.append(n)
        return self.who()

    @action
    def who(self) -> dict:
        return dict(label=LABEL, pid=os.getpid(), prefix=sys.prefix)

    @action
    def say(self, text: str) -> None:
        self.assistant.tell(text)

    @action
    def hold(self, path: str) -> None:
        self.jobs.start("hold", hold, path)
{members}

class Patient(Notes):
    assistant = Assistant(debounce={debounce})

app = App(notes=Notes, patient=Patient)
"""


def application(label, fields="", members="", debounce=600):
    """`label` comes back from `add` and `who`. `hold` keeps a session busy until a file exists."""
    return _APPLICATION.format(label=label, fields=fields, members=members, debounce=debounce)


class Witness(Client):
    async def __aenter__(self):
        self.heard, self.added = [], 0
        self._recording = asyncio.create_task(self._record(self.messages()))
        return await super().__aenter__()

    async def __aexit__(self, *error):
        await self.close()
        await asyncio.gather(self._recording, return_exceptions=True)

    async def _record(self, feed):
        async for message in feed:
            self.heard.append(message)

    @property
    def sockets(self):
        """How many it has had."""
        return sum(message["type"] in ("sync", "resumed") for message in self.heard)

    @property
    def replies(self):
        return [said["text"] for said in self.state["assistant"]["messages"] if said["role"] == "assistant"]

    @property
    def draft(self):
        return "".join((self.state["assistant"]["draft"] or {}).get("chunks", ()))

    async def label(self):
        return (await self.act("who"))["label"]

    async def pid(self):
        return (await self.act("who"))["pid"]

    def add(self):
        """Send the next number of 0, 1, 2..., without waiting."""
        self.added += 1
        return self.send("add", {"n": self.added - 1})

    async def hold(self, path):
        await self.act("hold", path=str(path))
        await self.until(lambda state: state["jobs"]["hold"]["status"] == "running")

    async def check(self, machine, sockets=1):
        """Each number is there once and in order, and this copy is exactly what the server and its log have."""
        await self.act("who")
        stored = (await http(machine, "GET", f"/v1/sessions/{self.session}")).json()
        await self.until(lambda _: self.seq >= stored["seq"])
        assert self.state["app"] == stored["state"]["app"]
        assert self.state["app"]["numbers"] == list(range(self.added))
        assert sockets in (None, self.sockets)
        rows = await machine.cluster.fetch(
            "SELECT diffs FROM tenure.log JOIN tenure.sessions ON id = session WHERE key = $1 ORDER BY last_seq",
            self.session,
        )
        logged = [json.loads(line) for row in rows for line in row["diffs"].splitlines()]
        assert [diff["seq"] for diff in logged] == list(range(1, len(logged) + 1))
        assert all(diff == logged[diff["seq"] - 1] for diff in self.heard if diff["type"] == "diff")


@asynccontextmanager
async def writing(witnesses, interval=0.1):
    """Each adds two numbers at a time, until the block ends. Yields a list of (seconds waited, session, result)."""
    acks, stop = [], asyncio.Event()

    async def write(witness, offset):
        await asyncio.sleep(offset)
        while not stop.is_set():
            sent = time.monotonic()
            _, ack = await asyncio.gather(witness.add(), witness.add())
            acks.append((time.monotonic() - sent, witness.session, ack.result))
            await asyncio.sleep(interval)

    async with asyncio.TaskGroup() as group:
        for n, witness in enumerate(witnesses):
            group.create_task(write(witness, interval * n / len(witnesses)))
        yield acks
        stop.set()


async def http(machine, method, path, body=None, *, admin=True):
    # It is plain HTTP, and loading the trusted authorities would block the loop for longer than the request takes.
    async with httpx2.AsyncClient(trust_env=False, verify=False, timeout=60) as client:
        return await client.request(
            method, machine.url + path, json=body, headers=machine.admin_headers if admin else {}
        )
