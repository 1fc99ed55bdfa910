"""Sessions that come and go together share their statements, and a bad one among them troubles only itself."""

import asyncio
import itertools
from contextlib import AsyncExitStack, asynccontextmanager, closing

import asyncpg
import pytest

from tenure.store import batcher
from tenure.store.commit import Write
from tenure.store.lease import Lease
from tenure.store.migrate import migrate
from tenure.store.rows import Image, LogRow, Snapshot
from tenure.store.sessions import SessionStore
from tenure.store.stalls import Stalls
from tenure.store.timeline import Timeline
from tenure_protocol.runtime.database import Database
from tenure_protocol.runtime.settings import Launch, Settings
from tests.support.cluster import until
from tests.support.round_trips import CountingRelay
from tests.support.stock import join

KEYS = [f"k/{n}" for n in range(200)]
FEW = KEYS[:9]
WAITING = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"


class Scene:
    """Workers' stores with no heartbeats, so that all which crosses the relay is the test's."""

    def __init__(self, database, relay, stack):
        self.pool, self.relay, self._stack = database.pool, relay, stack

    async def worker(self, id):
        database = self._stack.enter_context(closing(await Database.open(self.relay.url)))
        timeline, stalls = Timeline(id, lambda key: None), Stalls()
        store = self._stack.enter_context(closing(SessionStore(database, id, 1, timeline, stalls)))
        lease = Lease(database, Launch(settings=Settings(), id=id, machine="m", release=1), timeline, stalls)
        await store.warm_up()
        await lease.take("nowhere")
        await lease.renew(0, draining=False)
        return store

    async def all(self, calls, *, round_trips):
        before = self.relay.round_trips
        results = await asyncio.gather(*calls)
        assert self.relay.round_trips - before == round_trips
        return results

    @asynccontextmanager
    async def holding(self, statement, *args):
        async with self.pool.acquire() as connection, connection.transaction():
            await connection.execute(statement, *args)
            yield


@pytest.fixture
async def scene(database_url):
    async with AsyncExitStack() as stack:
        database = stack.enter_context(closing(await Database.open(database_url)))
        async with database.pool.acquire() as connection:
            await migrate(connection)
        yield Scene(database, await stack.enter_async_context(CountingRelay.to_database(database_url)), stack)


def first_snapshot(key, size=0):
    return Snapshot(0, key.encode().ljust(size), b"hidden", b"", [])


def claims_of(store, keys, *, create=True):
    return [store.claim(key, create=create) for key in keys]


def releases_of(store, keys):
    return [store.release(key, handing_over=True, nothing_due=True) for key in keys]


@pytest.mark.parametrize(("keys", "each"), [(KEYS[:1], 1), (KEYS, 2)])
async def test_each_step_of_a_move_is_one_round_trip_for_a_batch_even_on_a_new_worker(scene, keys, each):
    old, new = await scene.worker("old"), await scene.worker("new")
    made = dict(zip(keys, await scene.all(claims_of(old, keys), round_trips=each), strict=True))
    assert all(await scene.all((old.save(made[key], first_snapshot(key)) for key in keys), round_trips=each))
    writes = [Write(made[key], 0, 1, None, LogRow(key.encode(), b"entry"), []) for key in keys]
    await scene.all([old.commit(writes)], round_trips=1)
    assert await scene.all(claims_of(new, keys), round_trips=each) == [None] * len(keys)
    assert set(await scene.all(map(new.locate, keys), round_trips=each)) == {(True, "old", True)}
    await scene.all(releases_of(old, keys), round_trips=each)

    claims = await scene.all(claims_of(new, keys, create=False), round_trips=each)
    assert [(claim.id, claim.epoch, claim.seq) for claim in claims] == [(made[key].id, 2, 1) for key in keys]
    images = await scene.all((new.load(claim.id, claim.seq) for claim in claims), round_trips=each)
    assert images == [Image(first_snapshot(key), [LogRow(key.encode(), b"entry")]) for key in keys]
    assert await old.handing_over()
    await scene.all(map(new.loaded, claims), round_trips=each)
    assert not await old.handing_over()


@pytest.mark.parametrize(("wake_at", "age", "moves"), [(0.0, -60, False), (0.0, 2, True), (None, -60, True)])
async def test_a_busy_sessions_time_of_change_moves_once_a_second_and_at_its_end(scene, wake_at, age, moves):
    store = await scene.worker("w")
    claim = await store.claim("k/a", create=True)
    stamp = "UPDATE tenure.sessions SET updated_at = now() - make_interval(secs => $1) RETURNING updated_at"
    before = await scene.pool.fetchval(stamp, age)
    await store.commit([Write(claim, 0, 1, wake_at, LogRow(b"diff", b""), [])])
    assert (await scene.pool.fetchval("SELECT updated_at FROM tenure.sessions") != before) == moves


async def test_the_sessions_of_a_batch_each_get_what_they_asked_for(scene):
    store = await scene.worker("w")
    a, absent, b, c = await asyncio.gather(
        *(store.claim(key, create=key != "k/no") for key in ("k/a", "k/no", "k/b", "k/c"))
    )
    assert absent is None
    assert [place.exists for place in await asyncio.gather(*map(store.locate, ["k/no", "k/b", "k/no"]))] == [0, 1, 0]

    await store.commit([Write(claim, 0, 9, 5.0, LogRow(b"diffs", b""), []) for claim in (a, b, c)])
    await scene.pool.execute("UPDATE tenure.sessions SET epoch = 2 WHERE key = 'k/c'")

    def snapshot(claim):
        return Snapshot(9, b"%d" % claim.id, b"", b"", [(3, b"%d" % claim.id), (6, b"later")])

    assert await asyncio.gather(*(store.save(claim, snapshot(claim)) for claim in (c, b, a))) == [False, True, True]
    await asyncio.gather(store.save(a, Snapshot(9, b"", b"", b"", [], forgotten=3)), store.save(b, snapshot(b)))
    of_c, of_a, of_b = await asyncio.gather(*(store.load(claim.id, 9) for claim in (c, a, b)))
    assert (of_c, of_a.snapshot.pages, of_b) == (None, [(6, b"later")], Image(snapshot(b), []))
    assert not await scene.pool.fetch("SELECT FROM tenure.receipts WHERE session = $1", c.id)

    await asyncio.gather(
        store.release("k/a", handing_over=True, nothing_due=False),
        store.release("k/b", handing_over=False, nothing_due=True),
    )
    rows = await scene.pool.fetch("SELECT owner, handed_by, wake_at FROM tenure.sessions ORDER BY key")
    assert list(map(tuple, rows)) == [(None, "w", 5.0), (None, None, None), ("w", None, 5.0)]


async def test_two_workers_that_claim_in_opposite_orders_get_each_session_once(scene):
    one, other = await scene.worker("one"), await scene.worker("other")
    for _ in range(3):  # new at first, and then stored
        claims = await asyncio.gather(*claims_of(one, KEYS[:100]), *claims_of(other, KEYS[99::-1]))
        ids = [claim.id for claim in claims if claim]
        assert len(ids) == len(set(ids)) == 100
        await asyncio.gather(*releases_of(one, KEYS), *releases_of(other, KEYS))


@pytest.mark.parametrize("step", ["create", "claim", "save", "loaded", "release"])
async def test_a_locked_row_holds_up_only_its_own_session(scene, step):
    store, lock = await scene.worker("w"), "SELECT FROM tenure.sessions WHERE key = $1 FOR UPDATE"
    if step == "create":
        claims, lock = [], "INSERT INTO tenure.sessions (key) VALUES ($1)"  # as during an import
    else:
        await asyncio.gather(*claims_of(store, FEW))
        await asyncio.gather(*releases_of(store, FEW))
        claims = await asyncio.gather(*claims_of(store, FEW))
    steps = {
        "save": lambda: [store.save(claim, first_snapshot("")) for claim in claims],
        "loaded": lambda: map(store.loaded, claims),
        "release": lambda: releases_of(store, FEW),
    }
    async with scene.holding(lock, FEW[4]):
        tasks = list(map(asyncio.create_task, steps.get(step, lambda: claims_of(store, FEW))()))
        held_up = tasks.pop(4)
        results = await asyncio.gather(*tasks)
        assert all(results) or step in ("loaded", "release")
        assert await store.claim("k/later", create=True)
        await until(lambda: scene.pool.fetch(f"{WAITING} AND query_start < now() - interval '0.2 s'"))
        assert not held_up.done()
    assert bool(await held_up) == (step in ("claim", "save"))


async def test_a_row_that_the_database_refuses_fails_only_its_own_session(scene):
    store = await scene.worker("w")
    await scene.pool.execute("ALTER TABLE tenure.sessions ADD CHECK (key <> 'k/4')")
    results = await asyncio.gather(*claims_of(store, [*FEW, "k/\0"]), return_exceptions=True)
    assert isinstance(results.pop(), asyncpg.DataError) and isinstance(results.pop(4), asyncpg.CheckViolationError)
    assert [claim.epoch for claim in results] == [1] * 8


async def test_a_batch_is_bounded_in_bytes_and_what_is_larger_goes_alone(scene):
    store = await scene.worker("w")
    sizes = [3 * batcher.MOST_BYTES // 2, 0, *[batcher.MOST_BYTES // 3] * 3, 0]
    claims = await asyncio.gather(*claims_of(store, FEW[: len(sizes)]))
    snapshots = [first_snapshot(key, size) for key, size in zip(FEW, sizes, strict=False)]
    assert all(await scene.all(map(store.save, claims, snapshots), round_trips=3))
    images = await scene.all((store.load(claim.id, 0) for claim in claims), round_trips=3)
    assert [image.snapshot for image in images] == snapshots


async def test_an_outage_fails_a_batch_once_and_the_next_one_works(scene):
    store = await scene.worker("w")
    cut = scene.relay.cut_after_commit(b"k/4")
    results = await asyncio.gather(*claims_of(store, FEW), return_exceptions=True)
    assert cut.done() and all(isinstance(result, asyncpg.ConnectionDoesNotExistError) for result in results)
    assert [claim.epoch for claim in await asyncio.gather(*claims_of(store, FEW))] == [2] * 9


async def test_a_new_connection_asks_the_server_about_no_type(scene):
    arrays = "SELECT $1::bool[], $2::bytea[], $3::int4[], $4::int8[], $5::float8[], ARRAY[ARRAY[1::int8]]"
    values = [True], [b"\0"], [1], [2**40, None], [0.5]
    with closing(await Database.open(scene.relay.url)) as database:
        (row,) = await scene.all([database.pool.fetchrow(arrays, *values)], round_trips=2)  # to prepare, and to run
    assert tuple(row) == (*values, [[1]])


async def test_a_cold_join_takes_two_round_trips_of_all_processes_together(cluster):
    async with CountingRelay.to_database(cluster.database_url) as relay:
        machine = await cluster.start(database_url=relay.url, idle_timeout=0)
        new_keys = (f"workspace/{n}" for n in itertools.count())

        async def takes_two(key):
            await until(lambda: cluster.fetch("SELECT FROM tenure.sessions HAVING count(owner) = 0"))
            before = relay.round_trips
            async with join(machine, key):
                return relay.round_trips - before == 2

        # A heartbeat that falls into a join is counted too, so some joins seem to take more.
        await until(lambda: takes_two(next(new_keys)), what="a join of a new session in two round trips")
        await until(lambda: takes_two("workspace/0"), what="a join of a stored session in two round trips")
