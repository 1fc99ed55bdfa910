"""Connections to PostgreSQL, and SQL kept by name in files."""

import asyncio
import re
from collections.abc import Awaitable, Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from importlib.resources import files
from typing import TYPE_CHECKING, Self, TypeAlias, TypeVar, cast

import asyncpg
from prometheus_client import Gauge

from tenure_protocol.errors import StartupError
from tenure_protocol.runtime.database_hosts import CONNECT_TIMEOUT, CheckedConnection, Hosts, ReadOnly
from tenure_protocol.runtime.database_hosts import Connection as Connection
from tenure_protocol.runtime.database_url import normalise, place
from tenure_protocol.runtime.logs import describe

if TYPE_CHECKING:
    Pool: TypeAlias = asyncpg.Pool[asyncpg.Record]
else:
    Pool = asyncpg.Pool

T = TypeVar("T")

# After any of these the statement may or may not have run.
DATABASE_ERRORS = (OSError, TimeoutError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)
CANCEL_WAIT = 0.25  # for a cancelled statement to end, before its connection is replaced
DEDICATED = 2  # the budget for exports and imports

STALLED = Gauge(
    "tenure_storage_stalled_seconds", "How long writes have waited with none succeeding.", multiprocess_mode="livemax"
)

_STILL_RUNNING = """
SELECT pid FROM pg_stat_activity
WHERE pid = ANY ($1::integer[]) AND pid <> pg_backend_pid()
  AND state = 'active' AND wait_event_type IS DISTINCT FROM 'Client'
"""


def read_sql(package: str, name: str) -> dict[str, str]:
    """The statements of a file in which each follows a `-- name: NAME` line.

    Lines of comment are dropped, since pg_stat_activity shows only a statement's first kilobyte.
    """
    pieces = re.split(r"^-- name: (\w+)\n", files(package).joinpath(name).read_text("utf-8"), flags=re.MULTILINE)
    statements = (re.sub(r"^ *-- .*\n", "", text, flags=re.MULTILINE) for text in pieces[2::2])
    return dict(zip(pieces[1::2], statements, strict=True))


@contextmanager
def needed_to_start() -> Iterator[None]:
    try:
        yield
    except DATABASE_ERRORS as error:
        raise StartupError(f"Cannot use the database: {describe(error)}") from None


class Database:
    """A pool for single statements, and dedicated connections for the paths that must not queue behind them."""

    def __init__(self, url: str, size: int) -> None:
        self._hosts = Hosts(url)
        self._connections: set[CheckedConnection] = set()
        self._dedicated = _Budget(self._connect, DEDICATED)
        pooled = _Budget(self._connect, size)
        self.pool: Pool = asyncpg.create_pool(
            min_size=0, max_size=size, reset=_leave_as_is, connect=lambda *_, **__: pooled.connect()
        )

    @classmethod
    async def open(cls, url: str, size: int = 4) -> Self:
        """Raises StartupError, naming the cause, if the database cannot be reached."""
        url = normalise(url)
        database = cls(url, size)
        try:
            await database.pool
            await database.pool.release(await database.pool.acquire())
        except (*DATABASE_ERRORS, ValueError) as error:
            raise StartupError(f"Cannot use the database{place(url)}: {explain_failure(error)}") from None
        return database

    async def connect(self) -> Connection:
        return await self._dedicated.connect()

    async def warm_up(self, statements: Collection[str]) -> None:
        """Open the pool's connections, and prepare these on each. What fails here is done at its first use."""

        async def warm_one() -> None:
            with suppress(*DATABASE_ERRORS):
                async with self.pool.acquire() as connection:
                    await cast(CheckedConnection, connection).warm_up(statements)

        await asyncio.gather(*(warm_one() for _ in range(self.pool.get_max_size())))

    def close(self) -> None:
        self.pool.terminate()
        for connection in self._connections:
            connection.terminate()

    async def _connect(self) -> CheckedConnection:
        connection = await self._hosts.connect()
        # After a failover, a statement on the old primary would wait out its whole timeout. Each process has a
        # heartbeat with a short one, so that connection finds the new primary first, and ends the wait of the rest.
        for other in self._connections:
            if other.server != connection.server:
                other.terminate()
        self._connections = {connection, *(other for other in self._connections if not other.is_closed())}
        return connection


class _Budget:
    """Limits backends to `size`. One that ignores a cancel, as on a hung disk, counts even after its client closes."""

    def __init__(self, connect: Callable[[], Awaitable[CheckedConnection]], size: int) -> None:
        self._connect = connect
        self._size = size
        self._pids: dict[CheckedConnection, int] = {}

    async def connect(self) -> CheckedConnection:
        connection = await self._connect()
        if connection.pooled:  # the pooler has the limit, and hides its backends
            return connection
        try:
            await self._forget_ended(connection)
            if len(self._pids) >= self._size and any(other.is_closed() for other in self._pids):
                raise TimeoutError("An earlier statement is still running, although it was cancelled.")
        except BaseException:
            connection.terminate()
            raise
        self._pids[connection] = connection.get_server_pid()
        return connection

    async def _forget_ended(self, connection: CheckedConnection) -> None:
        closed = {other: pid for other, pid in self._pids.items() if other.is_closed()}
        abandoned = [pid for other, pid in closed.items() if other.unfinished and other.server == connection.server]
        running = {pid for (pid,) in await connection.fetch(_STILL_RUNNING, abandoned)} if abandoned else set()
        for other, pid in closed.items():
            if pid not in running:
                self._pids.pop(other, None)


class HeldConnection:
    """One connection, for one caller at a time, made again after any failure."""

    def __init__(self, database: Database) -> None:
        self._budget = _Budget(lambda: database._connect(), 1)
        self._connection: CheckedConnection | None = None
        self._closing: set[asyncio.Task[None]] = set()

    async def fetch(self, statement: str, *args: object, timeout: float | None = None) -> list[asyncpg.Record]:
        rows: list[asyncpg.Record] = await self._use(lambda held: held.fetch(statement, *args, timeout=timeout))
        return rows

    async def warm_up(self, statements: Collection[str]) -> None:
        """Connect, and prepare these. What fails here is done at the first use."""
        with suppress(*DATABASE_ERRORS):
            await self._use(lambda connection: connection.warm_up(statements))

    async def _use(self, work: Callable[[CheckedConnection], Awaitable[T]]) -> T:
        if self._connection is None or self._connection.is_closed():
            if self._closing:
                await asyncio.wait(self._closing, timeout=CANCEL_WAIT)
            self._connection = await self._budget.connect()
        connection = self._connection
        try:
            return await work(connection)
        except BaseException:
            self._connection = None
            closing = asyncio.create_task(_cancel_and_close(connection))
            self._closing.add(closing)
            closing.add_done_callback(self._closing.discard)
            raise

    def close(self) -> None:
        for closing in self._closing:
            closing.cancel()
        if self._connection is not None:
            self._connection.terminate()
            self._connection = None


def explain_failure(error: Exception) -> str:
    """What is wrong with the database, to follow a colon."""
    if isinstance(error, TimeoutError):
        return str(error) or "it did not answer in time."
    if isinstance(error, ReadOnly):
        return str(error)
    if isinstance(error, ConnectionRefusedError | FileNotFoundError) and not error.filename:
        return "nothing is listening there. Is PostgreSQL running?"
    return describe(error)


async def _cancel_and_close(connection: Connection) -> None:
    """A backend that waits for a lock or a standby does not notice that its client has gone. Only a cancel ends it."""
    try:
        with suppress(*DATABASE_ERRORS):
            await connection.close(timeout=CONNECT_TIMEOUT)
    finally:
        connection.terminate()


async def _leave_as_is(connection: Connection) -> None:
    """Tenure sets nothing on a connection, so the pool's reset would only add a round trip that can fail."""
