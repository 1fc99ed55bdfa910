"""A socket's order after a timeout, with time passed in."""

import asyncio
import json
import socket
import time
from types import SimpleNamespace

import pytest
from websockets.client import ClientProtocol
from websockets.frames import Opcode
from websockets.protocol import OPEN
from websockets.uri import parse_uri

from tenure_gateway.access.gate import Gate
from tenure_gateway.edge.registry import ConnectionRegistry
from tenure_gateway.routing.table import RouteTable
from tenure_gateway.websocket.client_socket import ClientSocket
from tenure_gateway.websocket.order import REACTION, ActionOrder
from tenure_protocol import link
from tenure_protocol.errors import Close
from tenure_protocol.runtime.grants import Grant
from tenure_protocol.runtime.owner_hints import OwnerHints
from tenure_protocol.runtime.process import Tasks
from tenure_protocol.runtime.settings import Settings
from tests.support.cluster import until
from tests.support.refusals import refused


@pytest.fixture
def order():
    order = ActionOrder()
    order.timed_out("a1")
    return order


def test_nothing_gets_ahead_of_the_resend_however_long_the_client_has_not_heard(order):
    with refused("unavailable"):
        order.admit("a2", now=1e9)
    order.admit("a1", now=1e9)
    order.admit("a2", now=1e9)


def test_a_client_that_never_resends_goes_on_once_it_has_had_time_to_react(order):
    order.pong(now=100)
    with refused("unavailable"):
        order.admit("a2", now=100 + REACTION / 2)
    order.admit("a2", now=100 + REACTION)


def test_a_pong_after_the_resend_blocks_nothing(order):
    order.admit("a1", now=100)
    order.pong(now=101)
    order.admit("a2", now=101)


def test_a_second_timeout_waits_for_its_own_resend(order):
    order.pong(now=100)
    order.timed_out("a5")
    with refused("unavailable"):
        order.admit("a1", now=200)
    order.admit("a5", now=200)


def test_only_an_outage_overtakes_and_only_on_a_socket_that_has_fallen_behind(order):
    assert not order.overtakes("unavailable", live=False)
    order.synced = True
    assert order.overtakes("unavailable", live=False)
    assert not order.overtakes("unavailable", live=True) and not order.overtakes("forbidden", live=False)


class Scene:
    """A real socket and route. The test plays the client, and the worker's end of the link."""

    def __init__(self):
        self.settings, self.tasks = Settings(), Tasks()
        self.sent = []
        worker = SimpleNamespace(worker="w", writable=True, wants_sample=False, routes={1: None})
        worker.send, worker.open_channel = self.sent.append, lambda route: 1
        directory = SimpleNamespace(choose=lambda key: worker, owners=OwnerHints())
        self.table = RouteTable(self.settings, directory, self.tasks)
        self.route = self.table.open("workspace/w")
        self.client = ClientProtocol(parse_uri("ws://localhost"), state=OPEN)

    async def join(self):
        ours, theirs = socket.socketpair()
        self.reader, self.writer = await asyncio.open_connection(sock=theirs)
        transport, _ = await asyncio.get_running_loop().create_connection(asyncio.Protocol, sock=ours)
        grant, registry = Grant(link.User("ada", "Ada")), ConnectionRegistry(self.settings)
        self.socket = ClientSocket(
            self.route, grant, transport, self.settings, registry, Gate(self.settings), self.tasks
        )
        self.tasks.spawn(self.socket.join(None, None))
        await self.take(link.Attach)
        self.route.receive(link.Attached(1, "log", 0))
        await self.answer(link.Join, 0, b"2")

    async def take(self, kind):
        await until(lambda: any(isinstance(each, kind) for each in self.sent))
        self.sent.remove(found := next(each for each in self.sent if isinstance(each, kind)))
        return found

    async def answer(self, kind, seq, body):
        ticket = (await self.take(kind)).ticket
        self.route.receive(link.Output(1, seq, [], [link.Answer(ticket, seq, body)]))

    def act(self, id):
        self.client.send_text(json.dumps({"type": "act", "id": id, "name": "add"}).encode())
        self.writer.writelines(self.client.data_to_send())

    def time_out(self):
        self.table.expire(time.monotonic() + self.settings.action_timeout + 1)

    async def read(self, count):
        frames = []
        while len(frames) < count:
            self.client.receive_data(await self.reader.read(65536))
            frames += self.client.events_received()
        self.client.data_to_send()  # drops the pong: the client has not heard yet
        messages = [{"type": "ping"} if each.opcode is Opcode.PING else json.loads(each.data) for each in frames]
        return [" ".join(each[key] for key in ("type", "id", "code") if key in each) for each in messages]


@pytest.fixture
async def scene():
    scene = Scene()
    await scene.join()
    yield scene
    scene.socket.transport.abort()
    scene.socket.end(Close.NORMAL)
    scene.writer.close()
    await scene.tasks.close()


async def test_a_timeout_reaches_a_socket_that_cannot_catch_up(scene):
    await scene.answer(link.Read, 0, b"{}")
    assert await scene.read(1) == ["sync"]
    scene.route.feed.continue_from("log", 1, {})  # a new owner has a diff that the socket lacks, and does not send it
    scene.act("a1")
    await scene.answer(link.Act, 1, b"null")
    scene.act("a2")
    await scene.take(link.Act)
    await scene.take(link.Read)

    scene.time_out()

    assert await scene.read(2) == ["error a2 unavailable", "ping"]
    scene.act("a3")
    scene.act("a2")
    assert (await scene.take(link.Act)).id == "a2"
    await scene.answer(link.Read, 1, b'{"type":"diff"}')
    assert await scene.read(3) == ["diff", "ack a1", "error a3 unavailable"]


async def test_a_timeout_waits_for_a_sockets_first_sync(scene):
    state = await scene.take(link.Read)
    scene.act("a1")
    await scene.take(link.Act)
    # The state arrives, and the action times out before the socket has been sent it.
    scene.route.receive(link.Output(1, 0, [], [link.Answer(state.ticket, 0, b"{}")]))

    scene.time_out()

    assert await scene.read(3) == ["sync", "error a1 unavailable", "ping"]
