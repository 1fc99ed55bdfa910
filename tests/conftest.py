"""Fixtures for every test: a PostgreSQL per pytest process, a fresh database per test, and real servers."""

import asyncio
import secrets
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import asyncpg
import pytest

from tenure_deploy.postgres.embedded import EmbeddedPostgres
from tenure_protocol.runtime.startup import relax_gc, tune_gc
from tests.support.cluster import Cluster

_shared = []


def pytest_configure():
    relax_gc()
    sys.dont_write_bytecode = False  # or each pytest process would compile every test
    # A shell starts a background job with SIGINT ignored, and the commands that tests interrupt would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # likewise under nohup


def pytest_collection_finish():
    tune_gc()


def run_aside(work):
    """Run a coroutine from a plain fixture without disturbing the test's own event loop."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, work).result()


async def execute(url, *statements):
    connection = await asyncpg.connect(url)
    try:
        for statement in statements:
            await connection.execute(statement)
    finally:
        await connection.close()


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    """Shared by the tests of this process, so never stop it. A Cluster without a URL has one that may be stopped."""
    server = EmbeddedPostgres(tmp_path_factory.mktemp("postgres"))
    # PostgreSQL stops when the thread that started it ends, so this one stays for the whole run.
    with ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(asyncio.run, server.start()).result()
            # Tests kill processes, never the kernel, so flushing to disk would only make them slower.
            # Autovacuum would keep visiting the database of every test that has ended.
            changes = [f"ALTER SYSTEM SET {name} = off" for name in ("fsync", "autovacuum")]
            run_aside(execute(server.url(), *changes, "SELECT pg_reload_conf()"))
            yield server
        finally:
            thread.submit(asyncio.run, server.stop(immediate=True)).result()


@pytest.fixture(scope="session")
def new_database(postgres):
    """Makes an empty database and returns its URL. For fixtures wider than one test."""

    def create():
        name = f"test_{secrets.token_hex(6)}"
        run_aside(execute(postgres.url(), f"CREATE DATABASE {name}"))
        return postgres.url(name)

    return create


@pytest.fixture
def database_url(new_database):
    """An empty database, without Tenure's schema."""
    return new_database()


@pytest.fixture
async def cluster(tmp_path, database_url):
    """No machine runs until `await cluster.start(...)`."""
    async with Cluster(tmp_path, database_url) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def serve(tmp_path_factory, new_database):
    """Starts a server that a module's tests share, whatever event loop each runs in. Takes what `cluster.start` does.

    @pytest.fixture(scope="module")
    def server(serve):
        return serve(APP_SOURCE, debounce=0.1)      # a Machine; `server.cluster` has `fetch` and `owner`
    """
    machines = []

    def start(source=None, **options):
        machine = Cluster(tmp_path_factory.mktemp("shared"), new_database()).machine(source, **options)
        machines.append(machine)
        _shared.append(machine)
        machine.launch()  # in this thread, since the server ends with the thread that started it
        return run_aside(machine.ready())

    yield start
    for machine in machines:
        _shared.remove(machine)
        for member in machine.cluster.machines:
            run_aside(member.kill())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.failed:
        report.sections += [("Log of a shared server", machine.logs()[-8000:]) for machine in _shared]
    return report
