"""Holding up a running server's database."""

from contextlib import asynccontextmanager

from tests.support.cluster import until


@asynccontextmanager
async def locked(server, table):
    """Yields a function that waits until someone is held up by the lock."""
    waiting = f"SELECT FROM pg_locks WHERE relation = '{table}'::regclass AND NOT granted"
    async with server.cluster.connected() as database, database.pool.acquire() as connection, connection.transaction():
        await connection.execute(f"LOCK {table}")
        yield lambda: until(lambda: server.cluster.fetch(waiting))
