"""Loading, unloading and committing, while the database is slow or says no."""

import asyncio

import pytest

from tests.support.cluster import until
from tests.support.locks import locked
from tests.support.stock import fresh, join, open_socket, request


@pytest.fixture(scope="module")
def server(serve):
    return serve(workers=2, idle_timeout=0, rate_limit=0)


async def unloaded(server, key):
    await until(lambda: server.cluster.fetch("SELECT 1 FROM tenure.sessions WHERE key = $1 AND owner IS NULL", key))


async def write_at_once(server, key, n, sent):
    """Sends before it has had its sync."""
    async with open_socket(server, key) as client:
        id = await client.post("set", key=f"k{n}", value=n)
        await sent.wait()
        return (await client.receive(lambda message: message.get("id") == id))["type"]


@pytest.mark.parametrize("moment", ["load", "unload"])
async def test_ten_clients_who_join_and_write_during_a_slow_load_or_unload_lose_nothing(server, key, moment):
    ballast, sent = "x" * 30_000, asyncio.Barrier(11)  # enough for an unload to store a snapshot
    async with join(server, key) as first:
        await first.act("set", key="before", value=ballast)
        if moment == "load":
            await first.websocket.close()
            await unloaded(server, key)
        async with locked(server, "tenure.snapshots") as someone_waits:
            if moment == "unload":
                await first.websocket.close()
                await someone_waits()
            writers = asyncio.gather(*(write_at_once(server, key, n, sent) for n in range(10)))
            await sent.wait()
            await someone_waits()
    assert await writers == ["ack"] * 10
    await unloaded(server, key)
    assert (await fresh(server, key))["state"]["app"]["values"] == {"before": ballast} | {f"k{n}": n for n in range(10)}


async def test_a_load_that_fails_is_tried_again_and_never_becomes_an_empty_state(server, key):
    async with join(server, key) as client:
        await client.act("set", key="kept", value=1)
    await unloaded(server, key)
    await server.cluster.fetch("ALTER TABLE tenure.snapshots RENAME TO elsewhere")
    try:
        failures = server.logs().count("load_failed")
        reading = asyncio.create_task(fresh(server, key))
        await until(lambda: server.logs().count("load_failed") > failures + 2)
    finally:
        await server.cluster.fetch("ALTER TABLE tenure.elsewhere RENAME TO snapshots")
    assert (await reading)["state"]["app"]["values"] == {"kept": 1}


@pytest.mark.parametrize("damage", ["UPDATE tenure.snapshots SET state = 'junk'", "DELETE FROM tenure.log"])
async def test_a_damaged_session_is_refused_and_left_as_it_is(server, key, damage):
    async with join(server, key) as client:
        await client.act("set", key="kept", value=1)
    await unloaded(server, key)
    mine = "session = (SELECT id FROM tenure.sessions WHERE key = $1)"
    await server.cluster.fetch(f"{damage} WHERE {mine}", key)
    stored = await server.cluster.fetch(f"SELECT * FROM tenure.snapshots WHERE {mine}", key)

    response = await request("POST", f"{server.session_url(key)}/actions", json={"name": "unset", "args": {"key": "a"}})
    assert (response.status_code, response.json()["code"]) == (503, "unavailable")
    async with open_socket(server, key) as client:
        assert (await client.receive())["retry"] and await client.closed() == 1013
    assert await server.cluster.fetch(f"SELECT * FROM tenure.snapshots WHERE {mine}", key) == stored


async def test_nothing_is_seen_until_it_is_stored_not_even_by_way_of_a_refusal(server, key):
    async with join(server, key) as writer, join(server, key) as watcher:
        async with locked(server, "tenure.log") as someone_waits:
            await writer.post("put_file", path="p", text="one")
            await someone_waits()
            await watcher.post("put_file", path="p", text="two", if_version=0)
            reading = asyncio.create_task(fresh(server, key))
            for _ in range(20):  # a pong comes from the gateway, behind whatever it has already been given
                for client in (writer, watcher):
                    await client.send(type="ping")
                    assert await client.receive() == {"type": "pong"}
            assert not reading.done()
        assert [(await writer.receive())["type"] for _ in "12"] == ["diff", "ack"]
        assert [(await watcher.receive())["type"] for _ in "12"] == ["diff", "error"]
        assert (await reading)["seq"] == 1


async def test_a_row_that_the_database_refuses_fails_no_other_session_in_its_batch(server, key):
    async def write(n, value, ready, sent):
        async with join(server, f"{key}-{n}") as client:
            await ready.wait()
            await ready.wait()
            id = await client.post("set", key="k", value=value)
            await sent.wait()
            answer = await client.receive(lambda message: message.get("id") == id)
            await client.act("set", key="after", value=True)
            return answer.get("code"), client.copy.state["app"]["values"]

    await server.cluster.fetch("ALTER TABLE tenure.log ADD CHECK (position('poison'::bytea IN diffs) = 0)")
    values = ["poison" if n == 9 else n for n in range(12)]
    ready, sent = asyncio.Barrier(13), asyncio.Barrier(13)
    writers = asyncio.gather(*(write(n, value, ready, sent) for n, value in enumerate(values)))
    await ready.wait()
    async with locked(server, "tenure.log") as someone_waits:  # so that they pile up into one commit
        await ready.wait()
        await sent.wait()
        await someone_waits()
    expected = [(None, {"k": value, "after": True}) for value in values]
    expected[9] = ("internal", {"after": True})
    assert await writers == expected


async def test_an_owner_whose_epoch_has_passed_commits_nothing_under_it(server, key):
    async with join(server, key) as client:
        await client.act("set", key="n", value=1)
        ((epoch,),) = await server.cluster.fetch(
            "UPDATE tenure.sessions SET epoch = epoch + 1 WHERE key = $1 RETURNING epoch", key
        )
        assert (await client.act("set", key="n", value=2))["seq"] == 2
        assert await server.cluster.fetch("SELECT 1 FROM tenure.sessions WHERE key = $1 AND epoch > $2", key, epoch)
    await until(lambda: "session_lost" in server.logs())


async def test_a_long_log_is_loaded_from_a_snapshot_and_still_recognises_a_resend(server, key):
    async with join(server, key) as client:
        first = await client.act("set", id="first", key="n", value=0)
        for burst in range(10):
            ids = [await client.post("set", key=f"k{n}", value=burst) for n in range(300)]
            await client.receive(lambda message: message.get("id") == ids[-1])  # noqa: B023
    await unloaded(server, key)
    mine = "session = (SELECT id FROM tenure.sessions WHERE key = $1)"
    ((snapshot,),) = await server.cluster.fetch(f"SELECT max(seq) FROM tenure.snapshots WHERE {mine}", key)
    await server.cluster.fetch(f"DELETE FROM tenure.log WHERE {mine} AND last_seq <= $2", key, snapshot)
    assert snapshot > 2000
    async with join(server, key) as again:
        assert again.copy.state == client.copy.state
        assert await again.act("set", id="first", key="n", value=0) == first


async def test_a_session_woken_for_nothing_is_not_woken_again(server, key):
    async with join(server, key):
        pass
    await unloaded(server, key)
    await server.cluster.fetch("UPDATE tenure.sessions SET wake_at = 0 WHERE key = $1", key)
    await until(lambda: server.cluster.fetch("SELECT 1 FROM tenure.sessions WHERE key = $1 AND wake_at IS NULL", key))


async def test_a_stored_session_of_a_kind_that_is_gone_is_unavailable_and_not_said_to_be_deleted(server, key):
    async with join(server, key):
        pass
    await unloaded(server, key)
    await server.cluster.fetch("UPDATE tenure.sessions SET key = 'retired/a' WHERE key = $1", key)
    assert (await request("GET", server.session_url("retired/a"))).status_code == 503
    assert await server.cluster.fetch("SELECT 1 FROM tenure.sessions WHERE refusal LIKE '%no kind%retired%'")
