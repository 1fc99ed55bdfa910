"""Fixtures for every test: a PostgreSQL per pytest process, a fresh database per test, and real servers."""

import asyncio
import secrets
from concurrent.futures import ThreadPoolExecutor

import asyncpg
import pytest

from tenure_deploy.postgres import EmbeddedPostgres
from tests.support.cluster import Cluster


def run_aside(work):
    """Run a coroutine from a plain fixture without disturbing the test's own event loop."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, work).result()


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    """Shared by the tests of this process, so never stop it. A Cluster without a URL has one that may be stopped."""
    server = EmbeddedPostgres(tmp_path_factory.mktemp("postgres"))
    # PostgreSQL stops when the thread that started it ends, so this one stays for the whole run.
    with ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(asyncio.run, server.start()).result()
            yield server
        finally:
            thread.submit(asyncio.run, server.stop(immediate=True)).result()


@pytest.fixture(scope="session")
def new_database(postgres):
    """Makes an empty database and returns its URL. For fixtures wider than one test."""

    async def create():
        name = f"test_{secrets.token_hex(6)}"
        connection = await asyncpg.connect(postgres.url())
        try:
            await connection.execute(f"CREATE DATABASE {name}")
        finally:
            await connection.close()
        return postgres.url(name)

    return lambda: run_aside(create())


@pytest.fixture
def database_url(new_database):
    """An empty database, without Tenure's schema."""
    return new_database()


@pytest.fixture
async def cluster(tmp_path, database_url):
    """No machine runs until `await cluster.start(...)`."""
    async with Cluster(tmp_path, database_url) as cluster:
        yield cluster
