"""The load. These clients share no code with Tenure's own: they follow the protocol and record what they hear."""

import asyncio
import json
import random
import time
from contextlib import suppress

import httpx2
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, WebSocketException

from tests.chaos.evidence import Action, Answer, ClientRecord, Connection

MOST_UNANSWERED = 30
BUSY = {"write": 80, "refuse": 3, "say": 7, "nudge": 3, "start": 3, "remind": 4}
UNATTENDED = {"write": 1, "say": 3, "start": 3, "remind": 3}


class Client:
    def __init__(self, seed, user, key, machines, http):
        self.record = ClientRecord(user, key)
        self.unanswered = {}
        self.seq = self.log = None
        self.connection = None  # while it has one
        self._random = random.Random(f"{seed}:{user}")
        self._machines = machines
        self._http = http

    async def stay_connected(self):
        while True:
            if self._random.random() < 0.2:  # as a page that was reloaded
                self.log = None
            machine = self._random.choice(self._machines)
            connection = Connection(machine.folder.name, time.time())
            with suppress(OSError, WebSocketException, httpx2.TransportError):
                await self._listen(machine, connection)
            connection.closed_at, self.connection = time.time(), None
            await asyncio.sleep(self._random.uniform(0.02, 0.3))

    async def _listen(self, machine, connection):
        raise NotImplementedError

    def _opened(self, connection):
        self.connection = connection
        self.record.connections.append(connection)

    def _hear(self, raw):
        self.connection.messages.append(raw)
        message = json.loads(raw)
        if message["type"] in ("sync", "resumed", "diff"):
            self.seq, self.log = message["seq"], message.get("log", self.log)
            self.connection.joined = True
        return message

    def _next_action(self, mix):
        draw, id = self._random, f"{self.record.user}.{len(self.record.actions)}"
        [name] = draw.choices(list(mix), list(mix.values()))
        args = {"mark": id}
        if name == "write":  # some are large, so that snapshots are taken
            args |= {"cell": draw.choice("abc/~"), "text": "é\0x" * draw.choice([0, 1, 5, 30, 400])}
        elif name in ("start", "remind"):  # past five seconds, a session with no client is unloaded meanwhile
            args["seconds"] = draw.choice([0.05, 0.3, 1, 2, 7])
        self.record.actions.append(action := Action(id, name, args, time.time()))
        self.unanswered[id] = action
        return action


class Writer(Client):
    """Sends actions down a socket without waiting for their answers, and again after each reconnect."""

    _socket = None  # once it has joined

    async def work(self, stopping):
        draw, actions = self._random, self.record.actions
        while not stopping.is_set():
            await asyncio.sleep(draw.expovariate(2.0))
            for _ in range(draw.choice([1, 1, 1, 2, 5])):
                if self._socket and len(self.unanswered) < MOST_UNANSWERED:
                    self._send(self._next_action(BUSY))
            if self._socket and actions and draw.random() < 0.03 and (old := draw.choice(actions)).acks:
                self._send(old)

    def drop(self):
        if self._socket is None or self.connection.dropped:
            return False
        self.connection.dropped = True
        self._socket.transport.abort()
        return True

    async def _listen(self, machine, connection):
        cursor = f"&log={self.log}&after={self.seq}" if self.log else ""
        url = f"{machine.ws_url(self.record.key)}?user={self.record.user}{cursor}"
        async with connect(url, proxy=None, open_timeout=None, ping_interval=None, close_timeout=0.1) as socket:
            self._opened(connection)
            self._outbox, self._sent = asyncio.Queue(), {}
            sender = asyncio.create_task(self._keep_sending(socket))
            try:
                async for raw in socket:
                    self._handle(self._hear(raw), socket)
            finally:
                self._socket, connection.code = None, socket.close_code
                sender.cancel()
                await asyncio.gather(sender, return_exceptions=True)

    def _handle(self, message, socket):
        if self._socket is None and self.connection.joined:
            self._socket = socket
            for action in self.unanswered.values():
                self._send(action)
        if message["type"] in ("ack", "error") and message["id"] is not None:
            action = self._sent[message["id"]]
            action.answers.append(Answer(time.time(), message.get("seq"), message.get("result"), message.get("code")))
            if message.get("code") == "unavailable":
                self.drop()  # only a new socket can send all that is unanswered again in order
            else:
                self.unanswered.pop(action.id, None)

    def _send(self, action):
        message = {"type": "act", "id": action.id, "name": action.name, "args": action.args}
        if action.seen is None:
            action.seen = self.seq
        else:
            message["seen"] = action.seen
        self._sent[action.id] = action
        self._outbox.put_nowait(json.dumps(message))

    async def _keep_sending(self, socket):
        with suppress(ConnectionClosed):
            while True:
                await socket.send(await self._outbox.get())


class Watcher(Client):
    """Follows a session's event stream."""

    async def _listen(self, machine, connection):
        headers = {"Last-Event-ID": f"{self.log}:{self.seq}"} if self.log else {}
        url = f"{machine.session_url(self.record.key)}/stream?user={self.record.user}"
        async with self._http.stream("GET", url, headers=headers) as response:
            if response.status_code == 404 and self.seq is None:  # no writer has made the session yet
                return
            self._opened(connection)
            if response.status_code != 200:
                connection.code = 1013 if response.status_code == 503 else response.status_code
                return
            unread = b""
            async for data in response.aiter_bytes():
                *lines, unread = (unread + data).split(b"\n")
                for line in lines:
                    if line.startswith(b"data:") and (message := self._hear(line[5:].decode()))["type"] == "error":
                        connection.code = 1013 if message["code"] == "unavailable" else 4400


class Caller(Client):
    """Leaves work in a session that nobody is connected to, over HTTP with an Idempotency-Key."""

    async def work(self, stopping):
        self.record.follows = False
        while not stopping.is_set():
            action = self._next_action(UNATTENDED)
            while self.unanswered:
                with suppress(httpx2.TransportError):
                    await self._post(action)
                await asyncio.sleep(0.1)
            await asyncio.sleep(self._random.uniform(0, 5))

    async def _post(self, action):
        response = await self._http.post(
            f"{self._random.choice(self._machines).session_url(self.record.key)}/actions?user={self.record.user}",
            json={"name": action.name, "args": action.args},
            headers={"Idempotency-Key": action.id},
        )
        body = response.json()
        action.answers.append(Answer(time.time(), body.get("seq"), body.get("result"), body.get("code")))
        if body.get("code") != "unavailable":
            del self.unanswered[action.id]


async def read_afresh(http, machine, key, user):
    """A record of one sync, or None if the session cannot be read just now."""
    with suppress(httpx2.TransportError):
        response = await http.get(machine.session_url(key))
        if response.status_code == 200:
            sync = json.dumps({"type": "sync", **response.json()})
            return ClientRecord(user, key, connections=[Connection(machine.folder.name, time.time(), [sync], True)])
    return None
