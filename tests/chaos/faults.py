"""The faults. Each lane deals its own shuffled deck, one fault at a time, so faults of different lanes overlap.

A fault undoes itself before it returns. It returns its target, or None if it found nothing to hit.
"""

import asyncio
import random
import signal
import time
from contextlib import asynccontextmanager, suppress
from functools import partial

import psutil

from tests.chaos.bad_sessions import KIND, MISTAKES, make_mistake
from tests.chaos.evidence import Fault
from tests.chaos.model import FAILURES
from tests.chaos.network import Network
from tests.chaos.world import ACTION_TIMEOUT
from tests.support.cluster import until

# For each lane, the mean seconds between faults and how many of each its deck holds.
LANES = {
    "processes": (2.5, {"kill_worker": 3, "pause_worker": 3, "kill_gateway": 3, "deploy": 3}),
    "database": (
        2.0,
        {
            "restart_postgres": 2,
            "delay_database": 2,
            "cut_database": 3,
            "silence_database": 2,
            "cut_after_commit": 4,
            "kill_after_delivery": 1,
            "late_commit": 1,
            "stall_connections": 1,
            "stall_replication": 2,
            "promote_standby": 1,
            "promote_after_stall": 1,
        },
    ),
    "links": (2.5, {"delay_link": 2, "cut_link": 4, "silence_link": 2, "refuse_link": 1}),
    "network": (3.5, {"partition": 4, "partition_one_way": 2, "isolate_machine": 1, "cut_off_worker": 1}),
    "edges": (3.0, {"drop_clients": 1, "fail_model": 1}),
    "sessions": (7.0, dict.fromkeys(MISTAKES, 1)),
}
A_COMMIT = b'{"type":"diff"'
A_DELIVERY = b'"got '  # in the diff that a message makes at its target


class Faults:
    def __init__(self, world, writers, seed, only=()):
        self.done = []
        self.mistakes = []
        self._world = world
        self._writers = writers
        self._seed = seed
        self._only = only

    async def run(self, stopping):
        async with asyncio.TaskGroup() as lanes:
            for lane, (gap, counts) in LANES.items():
                if lane == "network" and not isinstance(self._world.network, Network):
                    continue
                kinds = [kind for kind in counts if kind in self._only or not self._only]
                if deck := [kind for kind in kinds for _ in range(counts[kind])]:
                    lanes.create_task(self._deal(random.Random(f"{self._seed}:{lane}"), gap, deck, stopping))

    async def _deal(self, draw, gap, deck, stopping):
        while True:
            for kind in draw.sample(deck, len(deck)):
                with suppress(TimeoutError):
                    await asyncio.wait_for(stopping.wait(), draw.uniform(0, 2 * gap))
                    return
                started = time.time()
                # Its own generator, so that what a fault finds cannot change the faults after it.
                with suppress(psutil.NoSuchProcess):
                    inject = partial(self._bad_session, kind, stopping) if kind in MISTAKES else getattr(self, kind)
                    if target := await inject(random.Random(draw.random())):
                        self.done.append(Fault(kind, target, started, time.time()))

    async def _bad_session(self, kind, stopping, draw):
        key = f"{KIND}{len(self.mistakes)}"
        self.mistakes.append(await make_mistake(kind, key, self._world.fronts, draw, stopping))
        return key

    # Processes.

    async def kill_worker(self, draw):
        for _, worker in await self._one_of("workers", draw, among=2):
            worker.kill()
            return str(worker.pid)

    async def pause_worker(self, draw):
        """For a moment, or until its lease has gone."""
        seconds = draw.choice([0.3, 1.5, 4.5, 6.5])
        for _, worker in await self._one_of("workers", draw, among=2 if seconds > 4 else 1):
            await _pause([worker], seconds)
            return str(worker.pid)

    async def kill_gateway(self, draw):
        for machine, gateway in await self._one_of("gateways", draw):
            gateway.kill()
            await asyncio.sleep(0.2)  # it may accept a connection as it dies
            return machine.folder.name

    async def deploy(self, draw):
        if await self._world.fetch("SELECT FROM tenure.releases WHERE activated_at IS NULL AND error IS NULL"):
            return None
        for machine, gateway in await self._one_of("gateways", draw):
            gateway.send_signal(signal.SIGHUP)
            return machine.folder.name

    async def _one_of(self, table, draw, among=1):
        """The last worker is spared, or on a slow host most faults would fall on a cluster that is doing nothing."""
        found = await self._world.processes(table)
        return draw.sample(found, 1) if len(found) >= among else []

    # The database.

    async def restart_postgres(self, draw):
        immediate = draw.random() < 0.6
        primary = self._world.pair.primary
        await (primary.crash() if immediate else primary.shut_down())
        await asyncio.sleep(draw.choice([0, 0, 1, 6]))
        await primary.start()
        return "crash" if immediate else "shutdown"

    async def stall_replication(self, draw):
        """Every commit waits, some for longer than a lease or a statement's timeout."""
        pair, seconds = self._world.pair, draw.choice([0.3, 1, 1, 3, 6.5, 11])
        await pair.stall()
        await asyncio.sleep(seconds)
        await pair.resume()
        return f"{seconds} s"

    async def promote_standby(self, draw):
        """The primary crashes, or falls silent and stays so for a while after the promotion."""
        pair, silent = self._world.pair, draw.random() < 0.4
        async with self._failover():
            if silent:
                pair.primary.freeze()
            await pair.promote(crash=not silent)
            await asyncio.sleep(4 if silent else 0)
            await pair.standby.crash()
        return "silence" if silent else "crash"

    async def promote_after_stall(self, draw):
        """The primary shows commits that the standby never gets, once a restart or a kill has ended their wait."""
        pair, how = self._world.pair, draw.choice(["restart", "kill", "kill"])
        waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query LIKE '%INSERT INTO tenure.log%'"
        async with self._failover():
            await pair.stall()
            with suppress(AssertionError):  # other faults may be keeping every worker from committing
                await until(lambda: pair.primary.fetch(f"SELECT {waiting}"), timeout=2)
            if how == "restart":
                await pair.primary.crash()
                await pair.primary.start()
            else:
                await pair.primary.fetch(f"SELECT pg_terminate_backend(pid) {waiting}")
            await asyncio.sleep(1)  # for the retries
            await pair.promote()
        return how

    @asynccontextmanager
    async def _failover(self):
        async with self._world.replicated:
            await self._world.pair.caught_up()
            yield
        await self._world.pair.add_standby()

    async def delay_database(self, draw):
        name, relay = self._database_relay(draw)
        return await _delay(relay, draw) and name

    async def cut_database(self, draw):
        name, relay = self._database_relay(draw)
        return await _cut(relay, draw) and name

    async def silence_database(self, draw):
        machines, seconds = self._world.machines, draw.choice([0.5, 2.5, 4, 11])
        machines = draw.sample(machines, draw.choice([1, 1, len(machines)]))
        await asyncio.gather(*(_silence(self._world.database_relays[machine], seconds) for machine in machines))
        return " ".join(machine.folder.name for machine in machines)

    async def stall_connections(self, draw):
        """A machine's open connections hang while new ones work, so a statement runs long after it was given up."""
        name, _ = self._database_relay(draw)
        backends = await self._world.backends(name)
        await _pause(backends, 12)
        return name if backends else None

    async def cut_after_commit(self, draw):
        return " ".join(machine.folder.name for machine in await self._cut_after(A_COMMIT))

    async def kill_after_delivery(self, draw):
        """A message is applied, and its sender never hears. Other kills seldom fall in those few milliseconds."""
        workers = await self._world.processes("workers")
        for machine in await self._cut_after(A_DELIVERY):
            if len(doomed := [worker for its, worker in workers if its is machine]) < len(workers):
                for worker in doomed:
                    worker.kill()
                return machine.folder.name

    async def _cut_after(self, marker):
        """The machines that lost the answer to a commit which held these bytes."""
        traps = {relay.cut_after_commit(marker): machine for machine, relay in self._world.database_relays.items()}
        sprung, _ = await asyncio.wait(traps, timeout=3, return_when=asyncio.FIRST_COMPLETED)
        for trap in traps:
            trap.cancel()
        return [traps[trap] for trap in sprung]

    async def late_commit(self, draw):
        """Hold a machine's commits until others have claimed its sessions, and deliver them before the new owner's
        first. The log has not moved then, so nothing but the fence is in their way."""
        world = self._world
        owned = await world.fetch(
            "SELECT w.machine, array_agg(s.id) AS ids, sum(s.epoch)::bigint AS epochs "
            "FROM tenure.sessions s JOIN tenure.workers w ON w.id = s.owner GROUP BY 1 ORDER BY count(*) DESC"
        )
        if not owned or len(await world.processes("workers")) < 2:
            return None
        (machine, ids, epochs), relays = owned[0], world.database_relays
        old, *others = sorted(relays, key=lambda each: each.id != machine)
        relays[old].silence()
        for other in others:
            relays[other].delay = 0.1
        taken = "SELECT FROM tenure.sessions WHERE id = ANY ($1) HAVING sum(epoch) > $2"
        try:
            with suppress(AssertionError):  # the other workers may have died meanwhile
                await until(lambda: world.fetch(taken, ids, epochs + len(ids) // 3), timeout=9, interval=0.03)
            for other in others:
                relays[other].silence()
            relays[old].heal()
            await asyncio.sleep(0.5)
        finally:
            for relay in relays.values():
                relay.heal()
        return old.folder.name

    def _database_relay(self, draw):
        machine = draw.choice(self._world.machines)
        return machine.folder.name, self._world.database_relays[machine]

    # The network between the machines. Packets are dropped, and clients still reach every gateway.

    async def partition(self, draw):
        one, other = draw.sample(range(len(self._world.machines)), 2)
        async with self._dropping({one: [other], other: [one]}) as names:
            await asyncio.sleep(draw.choice([0.5, 1, 3, 8]))
        return names

    async def partition_one_way(self, draw):
        one, other = draw.sample(range(len(self._world.machines)), 2)
        async with self._dropping({one: [other]}) as names:
            await asyncio.sleep(draw.choice([0.5, 1, 3, 8]))
        return names

    async def isolate_machine(self, draw):
        """From the other machines and from the database."""
        machine = draw.randrange(len(self._world.machines))
        async with self._dropping(self._around(machine), without_database=machine) as names:
            await asyncio.sleep(draw.choice([1, 3, 7]))
        return names

    async def cut_off_worker(self, draw):
        """The machine with no gateway reaches only the database, until its worker has noticed."""
        world = self._world
        noticed = "SELECT FROM tenure.workers WHERE machine = $1 AND state = 'unreachable'"
        async with self._dropping(self._around(len(world.fronts))) as names:
            with suppress(AssertionError):  # other faults may leave nobody to replace it
                await until(lambda: world.fetch(noticed, world.machines[-1].id), timeout=20, interval=0.1)
            await asyncio.sleep(draw.choice([0, 1]))
        return names

    def _around(self, machine):
        others = [n for n in range(len(self._world.machines)) if n != machine]
        return {machine: others} | {other: [machine] for other in others}

    @asynccontextmanager
    async def _dropping(self, sources, without_database=None):
        """`sources` has, for some machines, the others from which they get nothing."""
        network, machines = self._world.network, self._world.machines
        for n, unheard in sources.items():
            ports = self._world.database_relays[machines[n]].ports if n == without_database else ()
            await network.drop(n, sources=unheard, hub_ports=ports)
        yield " ".join(machines[n].folder.name for n in sources)
        for n in sources:
            await network.drop(n)

    # The links from both gateways to one worker.

    async def delay_link(self, draw):
        for pid, relay in self._link_relay(draw):
            return await _delay(relay, draw) and str(pid)

    async def cut_link(self, draw):
        for pid, relay in self._link_relay(draw):
            return await _cut(relay, draw) and str(pid)

    async def silence_link(self, draw):
        for pid, relay in self._link_relay(draw):
            return await _silence(relay, draw.choice([0.5, 1, 3, 8])) and str(pid)

    async def refuse_link(self, draw):
        """Until some of the waiting actions have timed out and others have not."""
        for pid, relay in self._link_relay(draw):
            relay.refuse()
            return await _heal_after(relay, ACTION_TIMEOUT + draw.uniform(0.3, 2)) and str(pid)

    def _link_relay(self, draw):
        relays = list(self._world.link_relays.items())
        return draw.sample(relays, min(1, len(relays)))

    # Clients and the model.

    async def drop_clients(self, draw):
        chosen = draw.sample(self._writers, draw.randint(1, len(self._writers) // 2))
        return " ".join(writer.record.user for writer in chosen if writer.drop())

    async def fail_model(self, draw):
        failures, count = self._world.model.failures, draw.choice([1, 2, 4, 8])
        failures.extend(draw.choices(FAILURES, k=count))
        with suppress(AssertionError):
            await until(lambda: not failures, timeout=3)
        count -= len(failures)
        failures.clear()
        return f"{count} calls" if count else None


async def _pause(processes, seconds):
    try:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        await asyncio.sleep(seconds)
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()


async def _delay(relay, draw):
    relay.delay = draw.choice([0.02, 0.1, 0.4])
    return await _heal_after(relay, draw.uniform(0.5, 2.5))


async def _cut(relay, draw):
    """After a short silence, so that there is something on its way to lose."""
    relay.silence()
    await asyncio.sleep(draw.choice([0, 0.2]))
    relay.refuse()
    return await _heal_after(relay, draw.choice([0, 0, 0.3, 1.5]))


async def _silence(relay, seconds):
    relay.silence()
    return await _heal_after(relay, seconds)


async def _heal_after(relay, seconds):
    try:
        await asyncio.sleep(seconds)
    finally:
        relay.heal()
    return True
