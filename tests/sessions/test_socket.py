"""Joining, resuming, acks and presence, as a stock WebSocket client sees them."""

import asyncio
import json

import pytest

from tests.support.cluster import until
from tests.support.stock import Copy, fresh, join, metric, open_socket, request


@pytest.fixture(scope="module")
def server(serve):
    return serve(workers=2, rate_limit=0)


@pytest.fixture
async def history(server, key):
    """A session with five entries. Gives its log."""
    async with join(server, key) as client:
        for value in range(5):
            await client.act("set", key="n", value=value)
        return client.copy.log


@pytest.mark.parametrize("after", [0, 3, 5])
@pytest.mark.parametrize("names_log", [True, False])
async def test_a_resume_replays_exactly_what_was_missed(server, key, history, after, names_log):
    async with open_socket(server, key, after=after, **({"log": history} if names_log else {})) as client:
        assert await client.receive() == {"type": "resumed", "log": history, "seq": after}
        await client.post("set", key="n", value=5)
        received = [await client.receive() for _ in range(6 - after + 1)]
    assert [(each["type"], each["seq"]) for each in received] == [
        *(("diff", n + 1) for n in range(after, 6)),
        ("ack", 6),
    ]


@pytest.mark.parametrize("cursor", [{"after": 6}, {"after": 10**30}, {"after": 3, "log": "another"}, {"after": ""}, {}])
async def test_a_cursor_that_cannot_be_served_gets_a_sync(server, key, history, cursor):
    async with open_socket(server, key, **cursor) as client:
        assert await client.receive() == {"type": "sync", **await fresh(server, key)}


@pytest.mark.parametrize("after", ["abc", "-1", "1.5", "NaN", "٣"])
async def test_a_cursor_that_is_no_number_gets_an_error_and_a_final_close(server, key, after):
    async with open_socket(server, key, after=after) as client:
        error = await client.receive()
        assert (error["code"], await client.closed()) == ("bad_message", 4400)
    assert "after" in error["message"]


async def test_an_unknown_kind_is_named_and_a_plain_get_creates_nothing(server, key):
    async with open_socket(server, "nonsense/a") as client:
        assert "workspace" in (await client.receive())["message"]
        assert await client.closed() == 4404
    for _ in range(2):
        assert (await request("GET", server.session_url(key))).status_code == 404


async def test_a_join_beside_gets_of_a_session_that_does_not_exist_still_creates_it(server, key):
    async def joined(n):
        async with join(server, f"{key}-{n}") as client:
            return client.first["type"]

    for n in range(10):
        *_, first = await asyncio.gather(*(request("GET", server.session_url(f"{key}-{n}")) for _ in "ab"), joined(n))
        assert first == "sync"


async def test_a_resend_gets_the_first_answer_and_another_body_a_conflict(server, key):
    async with join(server, key) as client:
        first = await client.act("put_file", id="a", path="p", text="one")
    async with join(server, key) as client, join(server, key, user="bo") as other:
        assert await client.act("put_file", id="a", text="one", path="p") == first
        assert (await client.act("put_file", id="a", path="p", text="two"))["code"] == "id_conflict"
        assert (await other.act("put_file", id="a", path="p", text="two"))["result"] == {"version": 2}


async def test_a_bad_message_is_answered_and_the_socket_stays_open(server, key):
    async with join(server, key) as client:
        for sent, id in [("{", None), ('{"type":"act","id":"x"}', "x"), ('{"type":"new"}', None), (b"\xff", None)]:
            await client.websocket.send(sent)
            error = await client.receive()
            assert (error["code"], error["id"], error["retry"]) == ("bad_message", id, False)
        await client.send(type="ping")
        assert await client.receive() == {"type": "pong"}


async def test_a_flood_from_one_connection_is_applied_in_order(server, key):
    async with join(server, key) as client:
        sending = asyncio.create_task(flood(client, 6000))
        acks = [await client.receive(lambda message: message["type"] != "diff") for _ in range(6000)]
        await sending
    assert [(ack["id"], ack["seq"]) for ack in acks] == [(f"f{n}", n + 1) for n in range(6000)]


async def flood(client, count):
    for n in range(count):
        await client.post("set", f"f{n}", key="n", value=n)


async def test_presence_lists_those_who_sent_it_until_they_leave(server, key):
    def is_presence(message):
        return message["type"] == "presence"

    async with join(server, key, user="lurker") as lurker:
        async with join(server, key, user="ada") as ada:
            await ada.send(type="presence", data={"cursor": 0})
            you = (await ada.receive(is_presence))["you"]
            assert (await lurker.receive())["clients"] == {you: {"cursor": 0}}
            await ada.websocket.send(json.dumps({"type": "presence", "data": {"cursor": 1}}))
            assert (await lurker.receive())["clients"] == {you: {"cursor": 1}}
            async with join(server, key) as late:
                everyone = await late.receive()
            assert (everyone["clients"], everyone["users"][you]["id"]) == ({you: {"cursor": 1}}, "ada")
        assert (await lurker.receive())["clients"] == {you: None}
    assert (await fresh(server, key))["seq"] == 0


async def test_deleting_a_session_ends_its_sockets_and_an_old_cursor_gets_the_new_one(server, key):
    copy = Copy()
    async with join(server, key, copy) as client:
        await client.act("set", key="old", value=1)
        assert (await request("DELETE", server.session_url(key))).status_code == 204
        assert await client.closed() == 4410
    old_log = copy.log
    await request(
        "POST", f"{server.session_url(key)}/actions", json={"name": "set", "args": {"key": "new", "value": 1}}
    )
    async with join(server, key, copy) as client:
        assert (client.first["type"], copy.state["app"]["values"]) == ("sync", {"new": 1})
    assert copy.log != old_log


async def test_new_sessions_go_to_the_least_loaded_worker_and_routes_close_with_their_last_client(server, key):
    async def hold(n, everyone):
        async with join(server, f"{key}-{n}"):
            await everyone.wait()

    everyone = asyncio.Barrier(60)
    await asyncio.gather(*(hold(n, everyone) for n in range(60)))
    loads = await server.cluster.fetch("SELECT count(*) FROM tenure.sessions WHERE owner IS NOT NULL GROUP BY owner")
    assert len(loads) == 2 and min(load for (load,) in loads) >= 20

    async def no_routes():
        return await metric(server, "tenure_routes") == 0

    await until(no_routes)
