"""Other people's programs that Tenure is run beside."""

import os
import shutil
import signal
import socket
import subprocess
from contextlib import asynccontextmanager, suppress

import pytest

from tenure_deploy.processes import spawn
from tests.support.cluster import until


def find(name):
    """Skips the test if the program is missing, unless TENURE_TEST_REQUIRE=1 says that nothing may be skipped."""
    if path := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin"):
        return path
    (pytest.fail if os.environ.get("TENURE_TEST_REQUIRE") == "1" else pytest.skip)(f"{name} is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@asynccontextmanager
async def listening(command, port, **options):
    def accepts():
        assert process.poll() is None, f"{command[0]} exited with {process.returncode}"
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    process = spawn(command, orphaned=signal.SIGKILL, **options)
    try:
        await until(accepts)
        yield
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def certificate(folder):
    """Files with a self-signed certificate for 127.0.0.1: alone, and with its key."""
    folder.mkdir()
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 -subj /CN=tenure"
    files = "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out public.pem"
    subprocess.run([find("openssl"), *request.split(), *files.split()], cwd=folder, check=True, capture_output=True)
    (folder / "both.pem").write_text((folder / "public.pem").read_text() + (folder / "key.pem").read_text())
    return folder / "public.pem", folder / "both.pem"
