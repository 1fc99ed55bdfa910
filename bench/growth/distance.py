"""What it costs when the database is not next door. A relay in front of PostgreSQL delays each direction."""

import asyncio
import tempfile
import time
from collections.abc import AsyncIterator
from statistics import median, median_high

import msgspec
from websockets.asyncio.client import connect

from bench.crowd import BenchError, gather, new_sessions
from bench.finding import Finding, spread
from bench.servers import RESULTS
from bench.workloads import Plan
from tests.support.cluster import Cluster, Machine, until
from tests.support.round_trips import CountingRelay

DISTANCES = {20: 300, 100: None}  # milliseconds of round trip, each with its target for the longest pause
SESSIONS = 200
ACTIONS_A_SECOND = 10  # of each session, so its pause is seen at most 100 ms after it began
JOINS = 7


async def far_database(plan: Plan) -> AsyncIterator[Finding]:
    RESULTS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="data-", dir=RESULTS) as folder:
        async with Cluster(folder) as cluster, CountingRelay.to_database(cluster.database_url) as relay:
            flags = {"workers": None, "rate_limit": 0, "idle_timeout": 0.05}
            machine = await cluster.start(args=plan.launcher.flags, database_url=relay.url, **flags)
            # With no delay a join is so short that few of them overlap a heartbeat, which would be counted too.
            for which, (took, trips) in (await _cold_joins(machine, relay, 3 * JOINS)).items():
                detail = f"of all processes, counted on the wire; {took:.1f} ms with no delay"
                yield Finding(f"Database round trips in a cold join, {which} session", trips, "", 3, detail)
            for distance, longest_pause in DISTANCES.items():
                relay.delay, at = distance / 2000, f"{distance} ms from the database"
                for which, (took, _) in (await _cold_joins(machine, relay, JOINS)).items():
                    yield Finding(f"Cold join, {which} session, {at}", took, " ms", None, "from connecting to the sync")
                sessions = new_sessions(SESSIONS)
                new, stored = [await _join_at_once(machine, sessions) for _ in range(2)]
                detail = f"until the last has its sync; {new:,.0f} ms if they are new"
                yield Finding(f"{SESSIONS} cold joins at once, {at}", stored, " ms", None, detail)
                deploys = [await _deploy(machine, sessions, plan.warm_up) for _ in range(plan.rounds)]
                longest = [max(pauses) for _, pauses in deploys]
                detail = (
                    f"{spread(longest)}; {median(median(pauses) for _, pauses in deploys):,.0f} ms for the median "
                    f"session; an action takes {median(usual for usual, _ in deploys):.0f} ms otherwise"
                )
                what = f"Longest pause in a deploy of {SESSIONS} busy sessions, {at}"
                yield Finding(what, median(longest), " ms", longest_pause, detail)


async def _cold_joins(machine: Machine, relay: CountingRelay, count: int) -> dict[str, tuple[float, int]]:
    """The median milliseconds and round trips, for sessions that are new and then for the same ones, unloaded."""
    sessions, medians = new_sessions(count), {}
    for which in ("new", "stored"):
        await _all_unloaded(machine)
        times, trips, sockets = [], [], []
        for session in sessions:
            began, before = time.perf_counter(), relay.round_trips
            sockets.append(await connect(machine.ws_url(session), proxy=None))
            first = await sockets[-1].recv()
            times.append(1000 * (time.perf_counter() - began))
            trips.append(relay.round_trips - before)
            if msgspec.json.decode(first)["type"] != "sync":
                raise BenchError(f"A join was answered with {first[:200]!r}.")
        for socket in sockets:  # only now, or a release would be counted with the next join
            await socket.close()
        medians[which] = median(times), median_high(trips)
    return medians


async def _join_at_once(machine: Machine, sessions: list[str]) -> float:
    await _all_unloaded(machine)
    async with gather(machine.port, sessions, at_once=len(sessions)) as crowd:
        return 1000 * crowd.join_seconds


async def _deploy(machine: Machine, sessions: list[str], warm_up: float) -> tuple[float, list[float]]:
    """An action's median time before the deploy, and each session's longest wait for an ack during it."""
    async with gather(machine.port, sessions) as crowd:
        await crowd.start(rate=ACTIONS_A_SECOND * len(sessions))
        await asyncio.sleep(warm_up)
        usual = (await crowd.sample()).p50
        await crowd.ask("longest_waits")
        await machine.deploy()
        await machine.cluster.drained()
        await crowd.finish()
        return usual, await crowd.ask("longest_waits")


async def _all_unloaded(machine: Machine) -> None:
    none_owned = "SELECT FROM tenure.sessions HAVING count(owner) = 0"
    await until(lambda: machine.cluster.fetch(none_owned), what="the sessions to be unloaded")
