"""What connections and sessions cost while nothing happens. Memory is the growth of the resident set."""

import asyncio
import time
from collections.abc import AsyncIterator

from bench.crowd import BenchError, gather, new_sessions
from bench.finding import TIMES, Finding
from bench.servers import Tenure
from bench.workloads import Plan
from tenure_protocol.runtime.settings import Settings
from tests.support.cluster import until

COUNT = 10_000
WATCH = 5.0


async def connections(plan: Plan) -> AsyncIterator[Finding]:
    async with plan.launcher.tenure() as server:
        await _warm_up(server)
        before = server.memory()
        async with gather(server.port, new_sessions(100), clients=COUNT // 100, writers=0) as crowd:
            each = _kilobytes_each(server, before)
            await crowd.finish()
    detail = f"on 100 sessions; {each['worker']:.1f} KB more in the workers; joined in {crowd.join_seconds:.1f} s"
    yield Finding(f"Gateway memory per idle connection, of {COUNT:,}", each["gateway"], " KB", 30, detail)


async def sessions(plan: Plan) -> AsyncIterator[Finding]:
    async with plan.launcher.tenure(idle_timeout=3600) as server:
        await _warm_up(server)
        few_cpu, few_traffic = await _watch(server, WATCH)
        before = server.memory()
        async with gather(server.port, new_sessions(COUNT)) as crowd:
            await crowd.start(count=COUNT)
            await crowd.finish()
            each = _kilobytes_each(server, before)
            await asyncio.sleep(3)  # for the garbage collection that making them has put off
            connected_cpu, _ = await _watch(server, Settings().heartbeat)  # every socket is pinged once
            await crowd.finish()
        await until(lambda: _nobody_is_connected(server), what="the connections to close")
        await asyncio.sleep(1)
        cpu, traffic = await _watch(server, WATCH)
        if (loaded := await server.value("SELECT sum(sessions) FROM tenure.workers")) < COUNT:
            raise BenchError(f"Only {loaded} sessions stayed loaded.")
    detail = f"each with a client and one action; made in {crowd.join_seconds:.1f} s"
    yield Finding(f"Worker memory per loaded idle session, of {COUNT:,}", each["worker"], " KB", 30, detail)
    yield Finding("Gateway memory per idle connection, each to its own session", each["gateway"], " KB", 30)
    for what, share in (("no clients", cpu), ("a client each", connected_cpu)):
        roles = ", ".join(f"{role} {used:.1f}" for role, used in sorted(share.items()))
        detail = f"{roles}; {sum(few_cpu.values()):.1f} in all with 10 sessions"
        yield Finding(f"Idle CPU with {COUNT:,} sessions and {what}", sum(share.values()), "% of a core", 5, detail)
    detail = f"{traffic:,.0f} and {few_traffic:,.0f} bytes/s, counting all I/O of gateway, workers and supervisor"
    yield Finding(f"Idle database traffic, {COUNT:,} sessions over 10", traffic / few_traffic, TIMES, 1.5, detail)


async def _warm_up(server: Tenure) -> None:
    """What is paid once, such as imports and connections to the database, is not a cost of each."""
    async with gather(server.port, new_sessions(10)) as crowd:
        await crowd.start(count=10)
        await crowd.finish()
    await asyncio.sleep(0.5)


def _kilobytes_each(server: Tenure, before: dict[str, float]) -> dict[str, float]:
    return {role: (size - before.get(role, 0)) / COUNT / 1000 for role, size in server.memory().items()}


async def _nobody_is_connected(server: Tenure) -> bool:
    return not await server.value("SELECT sum(connections) FROM tenure.gateways")


async def _watch(server: Tenure, seconds: float) -> tuple[dict[str, float], float]:
    """Percent of a core by role, and the bytes a second that Tenure's own processes read and write.

    With no clients the bytes bound the database traffic from above. PostgreSQL's own counters come up to ten
    seconds late.
    """

    def moved() -> float:
        by_role = server.total(lambda process: (io := process.io_counters()).read_chars + io.write_chars)
        return sum(size for role, size in by_role.items() if role != "PostgreSQL")

    began, cpu, traffic = time.monotonic(), server.cpu(), moved()
    await asyncio.sleep(seconds)
    elapsed = time.monotonic() - began
    shares = {role: 100 * (used - cpu.get(role, 0)) / elapsed for role, used in server.cpu().items()}
    return shares, (moved() - traffic) / elapsed
