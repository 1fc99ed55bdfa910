"""Requests that the gateway gives up on, while the database holds up every commit."""

import asyncio
from contextlib import suppress

import pytest

from tests.support.cluster import until
from tests.support.locks import locked
from tests.support.stock import join, request


@pytest.fixture(scope="module")
def server(serve):
    return serve(action_timeout=2, rate_limit=0)


async def test_a_timeout_takes_later_actions_along_so_that_none_overtakes_the_resend(server, key):
    async with join(server, key) as client:
        sent, refused = [], []
        async with locked(server, "tenure.log"):
            while not refused:
                sent.append(await client.post("set", f"a{len(sent)}", key="last", value=len(sent)))
                with suppress(TimeoutError):
                    refused.append(await asyncio.wait_for(client.receive(), 0.1))
            sent.append(await client.post("set", f"a{len(sent)}", key="last", value=len(sent)))  # as if in transit
            await client.send(type="ping")
            while (message := await client.receive())["type"] != "pong":
                refused.append(message)
        assert [(each["id"], each["code"]) for each in refused] == [(id, "unavailable") for id in sent]

        acks = [await client.act("set", id, key="last", value=n) for n, id in enumerate(sent)]
        assert [ack["seq"] for ack in acks] == list(range(1, len(sent) + 1))


async def test_a_client_who_leaves_behind_a_full_window_does_not_stay_a_member(server, key):
    async def members():
        answer = await request("GET", f"{server.url}/v1/admin/sessions/{key}", headers=server.admin_headers)
        return [member["user"] for member in answer.json().get("members", ())]

    async def only_ada_is_left():
        return await members() == ["ada"]

    async with join(server, key, user="ada") as ada, join(server, key, user="bob") as bob:
        async with locked(server, "tenure.log"):
            for n in range(1100):
                await ada.post("set", key="n", value=n)
            await ada.send(type="ping")
            await ada.receive(lambda message: message["type"] == "pong")
            await bob.websocket.close()
            assert await members() == [], "a request made after he left has timed out"
        await until(only_ada_is_left, 20)


async def test_a_client_that_has_not_heard_of_the_timeout_yet_cannot_get_ahead_of_it(server, key):
    async with join(server, key) as client:
        client.websocket.transport.pause_reading()
        async with locked(server, "tenure.log"):
            await client.post("set", "first", key="last", value=1)
            for _ in range(2):  # each outlasts the timeout, so the second ends long after the refusal was sent
                assert (await request("GET", server.session_url(key))).status_code == 503
        await client.post("set", "second", key="last", value=2)
        client.websocket.transport.resume_reading()
        for id in ("first", "second"):
            answer = await client.receive(lambda message: "id" in message)
            assert (answer["id"], answer.get("code")) == (id, "unavailable")

        async def takes_other_actions():
            return (await client.act("set", key="other", value=0))["type"] == "ack"

        await until(takes_other_actions, 20)
