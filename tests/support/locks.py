"""Holding up a running server's database."""

from contextlib import asynccontextmanager

import asyncpg

from tests.support.cluster import until


@asynccontextmanager
async def database(server):
    connection = await asyncpg.connect(server.cluster.database_url)
    try:
        yield connection
    finally:
        await connection.close()


async def fetch(server, statement, *args):
    async with database(server) as connection:
        return await connection.fetch(statement, *args)


@asynccontextmanager
async def locked(server, table):
    """Yields a function that waits until someone is held up by the lock."""

    async def someone_waits():
        await until(lambda: fetch(server, f"SELECT FROM pg_locks WHERE relation = '{table}'::regclass AND NOT granted"))

    async with database(server) as connection, connection.transaction():
        await connection.execute(f"LOCK {table}")
        yield someone_waits
