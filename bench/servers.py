"""Starts Tenure and its peers, and reads what their processes use."""

import asyncio
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import asyncpg
import psutil

from bench.crowd import BenchError
from tenure_deploy.postgres.embedded import EmbeddedPostgres
from tenure_deploy.processes import spawn
from tests.support.cluster import Cluster, Machine

HERE = Path(__file__).parent
RESULTS = HERE / "results"
TITLES = {"tenure": "Tenure", "node": "Node ws", "object": "Durable Object", "python": "Plain Python"}
_ROUTINE = re.compile(r'"level": ?"info"')


@dataclass
class Server:
    port: int
    roots: list[int]  # it is these processes and all below them
    roles: dict[int, str] = field(default_factory=dict)

    def total(self, read: Callable[[psutil.Process], float]) -> dict[str, float]:
        """A figure of every process, summed by role."""
        sums: dict[str, float] = defaultdict(float)
        for root in map(psutil.Process, self.roots):
            for process in (root, *root.children(recursive=True)):
                with suppress(psutil.NoSuchProcess):
                    role = "PostgreSQL" if process.name() == "postgres" else self.roles.get(process.pid, "other")
                    sums[role] += read(process)
        return sums

    def cpu(self) -> dict[str, float]:
        return self.total(cpu_seconds)

    def memory(self) -> dict[str, float]:
        return self.total(lambda process: process.memory_info().rss)

    def pids(self, role: str) -> list[int]:
        return [pid for pid, its_role in self.roles.items() if its_role == role]


@dataclass(kw_only=True)
class Tenure(Server):
    machine: Machine

    async def value(self, query: str, *args: object) -> Any:
        return (await self.machine.cluster.fetch(query, *args))[0][0]


def cpu_seconds(process: psutil.Process) -> float:
    """With its children that have ended, so that a short-lived process is counted too."""
    times = process.cpu_times()
    try:  # Linux's CPU clock of that process. The times above move in steps of 10 ms.
        own = time.clock_gettime(~process.pid << 3 | 2)
    except OSError:
        raise psutil.NoSuchProcess(process.pid) from None
    return own + times.children_user + times.children_system


@dataclass
class Launcher:
    flags: Sequence[str] = ()  # for `tenure up`
    show_pids: bool = False

    def start(self, name: str) -> AbstractAsyncContextManager[Server]:
        return self.tenure() if name == "tenure" else self._peer(name)

    @asynccontextmanager
    async def tenure(self, **flags: Any) -> AsyncIterator[Tenure]:
        """`tenure up` with its embedded PostgreSQL. All is as shipped but the rate limit and the flags given."""
        async with _folder() as folder, Cluster(folder, embedded=True) as cluster:
            machine = await cluster.start(args=self.flags, **{"workers": None, "rate_limit": 0} | flags)
            await _require_durability(cluster.database_url)
            roles = dict.fromkeys(await machine.gateway_pids(), "gateway")
            roles |= dict.fromkeys(await machine.worker_pids(), "worker")
            server = Tenure(machine.port, [machine.pid], roles | {machine.pid: "supervisor"}, machine=machine)
            self._announce("tenure", server)
            try:
                yield server
            finally:
                complaints = [line for line in machine.logs().splitlines() if not _ROUTINE.search(line)]
                for line in complaints[:5]:
                    print(f"  Tenure logged: {line[:600]}", file=sys.stderr)

    @asynccontextmanager
    async def _peer(self, name: str) -> AsyncIterator[Server]:
        async with _folder() as folder:
            postgres = EmbeddedPostgres(folder)
            try:
                if name == "python":
                    await postgres.start()
                    await _require_durability(postgres.url())
                    command = [sys.executable, "-m", "bench.peers.plain_python", postgres.url()]
                else:
                    install_packages()
                    command = ["node", f"bench/peers/{'node_ws' if name == 'node' else 'workerd'}.js", str(folder)]
                async with running(command) as (pid, port):
                    server = Server(int(port), [pid, *filter(None, [postgres.pid])], {pid: "server"})
                    server.roles |= {child.pid: "server" for child in psutil.Process(pid).children()}
                    self._announce(name, server)
                    yield server
            finally:
                await postgres.stop(immediate=True)

    def _announce(self, name: str, server: Server) -> None:
        if self.show_pids:
            pids = ", ".join(f"{role} {pid}" for pid, role in server.roles.items())
            print(f"{TITLES[name]} on port {server.port}: {pids}", file=sys.stderr)


@asynccontextmanager
async def running(command: Sequence[str]) -> AsyncIterator[tuple[int, str]]:
    """A program's pid and the first line that it prints."""
    with spawn(command, orphaned=signal.SIGTERM, cwd=HERE.parent, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout is not None
            if not (line := await asyncio.wait_for(asyncio.to_thread(process.stdout.readline), 90)):
                raise BenchError(f"{' '.join(command[:3])} did not start.")
            yield process.pid, line.decode().strip()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # a group of its own, which holds workerd too


def package_version(name: str) -> str | None:
    manifest = HERE / "node_modules" / name / "package.json"
    return json.loads(manifest.read_text())["version"] if manifest.exists() else None


def install_packages() -> None:
    wanted = json.loads((HERE / "package.json").read_text())["dependencies"]
    if any(package_version(name) != version for name, version in wanted.items()):
        print("Installing the peers' npm packages", file=sys.stderr)
        command = ["npm", "install", "--no-audit", "--no-fund"]
        if not shutil.which("npm") or subprocess.run(command, cwd=HERE, stdout=sys.stderr).returncode:
            raise BenchError("`npm install` failed in bench/. Without it, use --servers tenure,python.")


@asynccontextmanager
async def _folder() -> AsyncIterator[Path]:
    # Not in /tmp, which is often in memory, where fsync costs nothing.
    RESULTS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="data-", dir=RESULTS) as folder:
        yield Path(folder)


async def _require_durability(database_url: str) -> None:
    connection = await asyncpg.connect(database_url)
    try:
        for setting in ("fsync", "synchronous_commit"):
            if await connection.fetchval(f"SHOW {setting}") == "off":
                raise BenchError(f"PostgreSQL has {setting} off, so its commits are not durable.")
    finally:
        await connection.close()
