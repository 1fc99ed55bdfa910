import asyncio
import json
import os
import pty
import signal
import socket
import stat
import subprocess
import tempfile
from contextlib import suppress

import asyncpg
import psutil
import pytest

from tests.deploy.scene import Witness, application, http
from tests.support.cluster import TENURE, Cluster, clean_environment, is_running, run_tenure, until


def assert_refused(result, cause):
    assert result.code == 1 and cause in result.output, result.output
    assert len(result.output.splitlines()) <= 2 and "Traceback" not in result.output, result.output


async def test_a_plain_up_serves_keeps_its_data_and_leaves_no_process_behind(tmp_path):
    async with Cluster(tmp_path / "my projects", embedded=True) as cluster:
        machine = await cluster.start(application("one"), env={"TENURE_WORKER": "3"})
        lines = [json.loads(line) for line in machine.logs().splitlines()]
        assert next(line for line in lines if line["event"] == "ready")["model"] == "demo"
        assert "did you mean TENURE_WORKERS" in machine.logs() and machine.admin_token not in machine.logs()
        assert stat.S_IMODE((machine.data_dir / "admin-token").stat().st_mode) == 0o600
        assert_refused(await machine.run("up", "--port=0"), f"Another `tenure up` (pid {machine.pid}")

        async with Witness(machine.url, "notes/a") as witness:
            worker = (await witness.add()).result["pid"]
            await until(lambda: cluster.fetch("SELECT FROM tenure.workers WHERE sessions = 1"))
            status = json.loads((await machine.run("status", "--json")).stdout)
            [row], [gateway] = status["workers"], status["gateways"]
            assert (row["pid"], row["release"], row["state"], row["sessions"]) == (worker, 1, "serving", 1)
            table = (await machine.run("status")).stdout
            assert str(worker) in table and str(gateway["pid"]) in table

            next(child for child in psutil.Process(machine.pid).children() if child.name() == "postgres").kill()
            await witness.add()

            family = machine.family()
            assert await machine.stop(signal.SIGINT) == 0
            assert [process for process in family if is_running(process.pid)] == []
            assert_refused(await machine.run("status"), "No server is running")

            await machine.start()
            await witness.add()
            await witness.check(machine, sockets=2)

        family = machine.family()
        machine.process.kill()
        await until(lambda: not any(is_running(process.pid) for process in family), what="the orphans to end")


async def test_a_taken_port_and_an_unreachable_database_are_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, socket.socket() as deaf:
        port = taken.getsockname()[1]
        assert_refused(await run_tenure("up", "--port", port, cwd=tmp_path), f"Port {port} is already in use")
        deaf.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{deaf.getsockname()[1]}"
        result = await run_tenure("up", "--port=0", f"--database-url=postgres://me:hunter2@{place}/a", cwd=tmp_path)
    assert_refused(result, f"Cannot use the database at {place}")
    assert "hunter2" not in result.output


async def test_an_open_address_without_auth_is_refused(tmp_path):
    assert_refused(await run_tenure("up", "--host=0.0.0.0", "--port=0", cwd=tmp_path), "--allow-anonymous")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("\nimport no_such_module", "No module named 'no_such_module' (app.py:2"),
        ("def broken(", "(app.py, line 1)\n"),
        ("import time; time.sleep(600)", "was not ready within 1 s"),
    ],
)
async def test_an_application_that_cannot_be_imported_is_named_once(cluster, source, cause):
    machine = cluster.machine(source, workers=2, gateways=0, start_timeout=1 if "sleep" in source else None)
    machine.launch()
    assert await machine.exited() == 1
    assert cause in machine.logs() and len(machine.logs().splitlines()) == 1


@pytest.mark.parametrize("signalled", [True, False])
async def test_a_terminal_gets_readable_output_and_closing_it_stops_the_server(tmp_path, database_url, signalled):
    outer, inner = pty.openpty()
    os.set_blocking(outer, False)
    command = [*TENURE, "up", "--port=0", "--workers=1", f"--database-url={database_url}"]
    process = await asyncio.create_subprocess_exec(
        *command, cwd=tmp_path, env=clean_environment(), stdin=subprocess.DEVNULL, stdout=inner, stderr=inner
    )
    os.close(inner)
    screen = bytearray()

    def shows_the_banner():
        with suppress(BlockingIOError):
            screen.extend(os.read(outer, 65536))
        return b"/inspect#token=" in screen

    try:
        await until(shows_the_banner)
        assert b"Tenure is ready at http://127.0.0.1:" in screen and b"demo" in screen and b'{"' not in screen
        os.close(outer)
        if signalled:  # as a shell does, and make does not
            process.send_signal(signal.SIGHUP)
        assert await asyncio.wait_for(process.wait(), 60) == 0
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def test_systemd_hears_when_the_server_is_ready(cluster):
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"{folder}/notify")
        systemd.setblocking(False)
        machine = await cluster.start(gateways=0, env={"NOTIFY_SOCKET": f"{folder}/notify"})
        assert await asyncio.get_running_loop().sock_recv(systemd, 64) == b"READY=1"
        assert (await http(machine, "GET", "/healthz", admin=False)).status_code == 200
        assert await machine.stop(signal.SIGTERM) == 0
        assert await cluster.fetch("SELECT id FROM tenure.workers UNION SELECT id FROM tenure.machines") == []


@pytest.mark.parametrize("nohup", [False, True])
async def test_closing_the_terminal_never_deploys_although_the_output_goes_to_a_file(cluster, tmp_path, nohup):
    outer, inner = pty.openpty()
    log = tmp_path / "log"
    command = [*["nohup"] * nohup, *TENURE, "up", "--port=0", "--workers=1", f"--database-url={cluster.database_url}"]
    with log.open("wb") as output:
        process = await asyncio.create_subprocess_exec(
            "setsid",
            "--ctty",
            *command,
            cwd=tmp_path,
            env=clean_environment(),
            stdin=inner,
            stdout=output,
            stderr=output,
        )
    os.close(inner)
    try:
        await until(lambda: '"ready"' in log.read_text())
        os.close(outer)  # the kernel sends SIGHUP
        if nohup:
            assert (await run_tenure("status", cwd=tmp_path)).code == 0
            process.send_signal(signal.SIGINT)
        assert await asyncio.wait_for(process.wait(), 60) == 0
        assert "deploy_requested" not in log.read_text()
    finally:
        with suppress(ProcessLookupError):
            process.kill()


async def test_the_applications_own_logging_is_shown_without_secrets_and_a_librarys_chatter_is_not(cluster):
    chatter = """
import json, logging, asyncio
logging.getLogger(__name__).info("own line")
asyncio.log.logger.handle(logging.LogRecord("asyncio", logging.INFO, asyncio.__file__, 1, "chatter", (), None))
print(json.dumps({"level": "info", "event": "own json", "key": "sk-ant-hunter2-abc"}))
"""
    machine = await cluster.start(application("one") + chatter)
    events = {line["event"]: line for line in map(json.loads, machine.logs().splitlines())}
    assert "own line" in events and "chatter" not in events and events["own json"]["key"] == "***"


async def test_a_second_hangup_from_a_closed_terminal_is_no_deploy(cluster, tmp_path):
    outer, inner = pty.openpty()
    command = [*TENURE, "up", "--port=0", "--workers=1", f"--database-url={cluster.database_url}"]
    process = await asyncio.create_subprocess_exec(
        *command, cwd=tmp_path, env=clean_environment(), stdin=subprocess.DEVNULL, stdout=inner, stderr=inner
    )
    os.close(inner)

    async def is_in(state):
        with suppress(asyncpg.UndefinedTableError):
            return await cluster.fetch("SELECT FROM tenure.machines WHERE state = $1", state)

    try:
        await until(lambda: is_in("serving"))
        [(worker,)] = await cluster.fetch("SELECT pid FROM tenure.workers")
        os.kill(worker, signal.SIGSTOP)  # which holds the stop open
        os.close(outer)
        await until(lambda: is_in("leaving"))
        process.send_signal(signal.SIGHUP)
        assert (await run_tenure("status", cwd=tmp_path)).code == 0
        os.kill(worker, signal.SIGCONT)
        assert await asyncio.wait_for(process.wait(), 60) == 0
        assert len(await cluster.fetch("SELECT FROM tenure.releases")) == 1
    finally:
        with suppress(ProcessLookupError):
            process.kill()
