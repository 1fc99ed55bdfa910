"""The worker process: runs the actors of one release."""

import asyncio
import ipaddress
import signal
import socket
import ssl
import time
from contextlib import suppress
from functools import partial

import msgspec
import structlog
from prometheus_client import Gauge

from tenure.actor import restore
from tenure.actor.kind import Kind
from tenure.actor.services import Services
from tenure.store.lease import BEAT, Lease, LeaseLost
from tenure.store.retention import prune_forever
from tenure.store.sessions import SessionStore
from tenure.store.stalls import Stalls
from tenure.store.timeline import Timeline
from tenure.worker.committer import Committer
from tenure.worker.drain import Drain
from tenure.worker.executor import WorkerExecutor
from tenure.worker.gateway_link import GatewayLink
from tenure.worker.loader import Loader
from tenure.worker.peer_links import PeerLinks
from tenure.worker.placement import Placement
from tenure.worker.route_server import RouteServer
from tenure.worker.scheduler import Scheduler
from tenure.worker.session import HostedSession
from tenure.worker.sessions import Sessions
from tenure.worker.sweep import sweep_forever
from tenure.worker.watchdog import Watchdog
from tenure_protocol.errors import StartupError
from tenure_protocol.link import Description
from tenure_protocol.runtime.activity import ActivityFile
from tenure_protocol.runtime.database import DATABASE_ERRORS, Database, needed_to_start
from tenure_protocol.runtime.garbage import collect_when_quiet
from tenure_protocol.runtime.logs import describe
from tenure_protocol.runtime.process import wait_at_most, watch_loop
from tenure_protocol.runtime.settings import Launch

LEASE_LOST = 4  # the exit code
FINAL_TIMEOUT = 5.0  # for the database, when stopping. What it has not stored by then was never acknowledged.
STUCK_AFTER = 600.0

SESSIONS = Gauge("tenure_sessions", "Loaded sessions.", multiprocess_mode="livesum")
STUCK = Gauge("tenure_stuck_sessions", "Sessions outside `idle` for ten minutes.", multiprocess_mode="livesum")

log = structlog.get_logger()


class Worker:
    def __init__(
        self,
        launch: Launch,
        kinds: dict[str, Kind],
        database: Database,
        services: Services,
        executor: WorkerExecutor,
        activity: ActivityFile,
        routes: RouteServer,
        peers: PeerLinks,
    ) -> None:
        self.launch = launch
        self.tasks = services.tasks
        timeline, stalls = Timeline(launch.id, lambda key: self.sessions.unload(key)), Stalls()
        self.store = SessionStore(database, launch.id, launch.release, timeline, stalls)
        self.lease = Lease(database, launch, timeline, stalls)
        self.committer = Committer(self.store, self.lease)
        scheduler = Scheduler(lambda: self.committer.backlog, self._pause_intake, executor.loop.paused)
        self.watchdog = Watchdog(launch, executor, activity, self.store.record_fault, self.tasks)
        self.drain = Drain(launch.settings, launch.release, self.lease)
        self.links: set[GatewayLink] = set()
        self._gateways: set[GatewayLink] = set()
        self._peers = peers
        make = partial(
            HostedSession,
            services=services,
            store=self.store,
            committer=self.committer,
            scheduler=scheduler,
            watchdog=self.watchdog,
        )
        loader = Loader(self.store, kinds, launch.settings, executor, self.watchdog.quarantined)
        self.sessions = Sessions(make, loader, self.store.locate, self.tasks, launch.settings)
        schema = msgspec.json.encode({"kinds": {name: kind.schema() for name, kind in kinds.items()}})
        self._description = Description(0, schema, has_chat={name: kind.assistant.chat for name, kind in kinds.items()})
        self._placement = Placement(launch, database, self.sessions, self._gateways, scheduler, self.drain)
        self._database = database
        self._routes = routes
        self._stuck: set[str] = set()
        self._beat_now = asyncio.Event()
        self._look_now = asyncio.Event()
        self._terminated = False

    async def run(self) -> int:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, self.terminate)
        loop.add_signal_handler(signal.SIGINT, self._interrupt)
        watched = self.tasks.spawn(self.watchdog.run(self))
        with needed_to_start():
            server = await self._listen()
            restore.warm_up()
            await self.store.warm_up()
            await self.lease.take(f"{self.launch.settings.advertise}:{server.sockets[0].getsockname()[1]}")
        log.info("worker_ready", worker=self.launch.id, release=self.launch.release)
        self.tasks.spawn(prune_forever(self._database, self.launch.settings))
        self.tasks.spawn(watch_loop("worker"))
        self.tasks.spawn(collect_when_quiet())
        leased = self.tasks.spawn(self._keep_lease())
        sweep = sweep_forever(self.sessions, self.store.unattended, self._may_sweep)
        loops = [self.committer.run(), sweep, self._report_stuck(), self._unload_sessions()]
        loops.append(self._placement.run(self._look_now.set))
        try:
            # Of the loops only `_unload_sessions` returns. If another fails, the worker must not go on without it.
            done, _ = await asyncio.wait(
                [leased, watched, *map(self.tasks.spawn, loops)], return_when=asyncio.FIRST_COMPLETED
            )
            done.pop().result()
            if leased.done():
                return LEASE_LOST
        finally:
            server.close()
            self._peers.stopped = True
            for gateway in list(self.links):
                gateway.flush()
                gateway.transport.close()
            for session in self.sessions.all():
                if session.actor is not None:
                    session.actor.stop()
            await self.tasks.close()
            self.store.close()
        with suppress(*DATABASE_ERRORS):
            await self.lease.give_up()
        log.info("worker_done", worker=self.launch.id)
        return 0

    async def _listen(self) -> asyncio.Server:
        settings, secret = self.launch.settings, await self.lease.link_secret()
        try:
            host = str(ipaddress.ip_address(settings.advertise))
        except ValueError:  # a name, which may resolve to another address from outside
            host = "127.0.0.1" if settings.advertise == "localhost" else "0.0.0.0"
        try:
            tls = None
            if settings.link_cert:
                tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
                tls.load_cert_chain(settings.link_cert)
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            listener = socket.create_server((host, 0), family=family)
        except OSError as error:
            flags = "--advertise and --link-cert" if settings.link_cert else "--advertise"
            raise StartupError(f"Cannot listen for gateways on {host}: {describe(error)}. Check {flags}.") from None
        accept = partial(
            GatewayLink,
            self.launch.id,
            secret,
            self.sessions,
            self._description,
            self._routes,
            self.tasks,
            self.links,
            self._gateways,
        )
        self._peers.accept = accept
        return await asyncio.get_running_loop().create_server(accept, sock=listener, ssl=tls)

    async def _keep_lease(self) -> None:
        """Returns when the lease is lost."""
        failing = False
        while True:
            terminated, era = self._terminated, self.store.era
            SESSIONS.set(len(self.sessions))
            try:
                await self.lease.renew(len(self.sessions), draining=terminated)
                failing = False
            except LeaseLost:
                log.warning("lease_lost", worker=self.launch.id)
                return
            except DATABASE_ERRORS as error:
                if not failing:
                    log.warning("database_unreachable", exc_info=error)
                failing = True
            if self.store.era != era:
                for session in self.sessions.all():
                    session.announce_era()
            # Only now, so that no session is let go while the database still offers it to this worker.
            self.drain.terminating = terminated
            if self.drain.wanted:
                self._look_now.set()
            await wait_at_most(self._beat_now, 0.25 if failing else BEAT)

    def _may_sweep(self) -> bool:
        return not self.drain.terminating and not self.drain.interrupted and self._placement.may_claim

    async def _unload_sessions(self) -> None:
        """Unload idle sessions and hand over the others. Returns when the worker may exit."""
        give_up_at = None
        while True:
            self.drain.finish_requests(self._routes)
            if self.drain.is_final and not self._routes.is_idle:  # first, since requests may need sessions
                await wait_at_most(self._look_now, 0.02)
                continue
            more = self.drain.step(self.sessions.all())
            if self.drain.is_final:
                give_up_at = give_up_at or time.monotonic() + FINAL_TIMEOUT
                if not self.sessions or time.monotonic() > give_up_at:
                    return
            elif self.drain.wanted and not self.sessions and self._routes.is_idle and await self._may_exit():
                self._routes.stop()
                if self._routes.is_idle:  # still, although a gateway may have linked meanwhile
                    return
            interval = 0.1 if self.drain.wanted else min(5.0, max(0.05, self.launch.settings.idle_timeout / 4))
            await wait_at_most(self._look_now, 0.005 if more else interval)

    async def _may_exit(self) -> bool:
        """An old release stays until the new one has shown that it can load each session it was given."""
        if self.drain.terminating:
            return True
        try:
            return self.lease.has_successor and not await self.store.handing_over() and not self.sessions
        except DATABASE_ERRORS:
            return False

    async def _report_stuck(self) -> None:
        while True:
            long_ago = time.time() - STUCK_AFTER
            actors = (session.actor for session in self.sessions.all())
            stuck = {actor.ledger.key for actor in actors if actor and actor.parts.replying_since < long_ago}
            for key in stuck - self._stuck:
                log.warning("session_stuck", session=key, seconds=STUCK_AFTER)
            self._stuck = stuck
            STUCK.set(len(stuck))
            await asyncio.sleep(STUCK_AFTER / 20)

    def slow_down(self, session: str, seconds: float) -> None:
        if hosted := self.sessions.get(session):
            hosted.slow_down(seconds)

    def abandon_application_loop(self) -> None:
        """Drain, so that the supervisor starts another worker. Only sessions that wait for that loop are cut off."""
        self.terminate()
        self._routes.abandon()
        if self.drain.terminating and self.lease.has_successor:
            for session in self.sessions.all():
                if session.actor and session.actor.parts.needs_application_loop:
                    session.unload(handing_over=True)

    def _pause_intake(self, paused: bool) -> None:
        for gateway in self.links:
            if paused:
                gateway.transport.pause_reading()
            else:
                gateway.transport.resume_reading()

    def terminate(self) -> None:
        self._terminated = True
        self._beat_now.set()

    def _interrupt(self) -> None:
        self.drain.interrupted = True
        self.terminate()
        self._look_now.set()
