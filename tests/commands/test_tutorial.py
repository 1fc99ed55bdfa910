"""Follows docs/tutorial.md block by block.

A `console` block is run, and must print the lines shown. A `text` block holds lines that `tenure tail` must print.
A `diff` block is applied to app.py. The first line of a `python` block says where it goes.
"""

import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

from tenure_deploy.processes import spawn
from tests.support.cluster import TENURE, clean_environment, run_tenure, until

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```$", TUTORIAL.read_text("utf-8"), re.MULTILINE | re.DOTALL)


class Reader:
    def __init__(self, cluster, folder):
        self.cluster, self.folder = cluster, folder
        self.tailed = folder / "tail.log"
        self.tail = None

    async def sh(self, block):
        assert "pip install" in block, "only the installation is left out"

    async def console(self, block):
        for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, *expected = step.splitlines()
            output = await self.run(shlex.split(command), fails=any(line.startswith("tenure:") for line in expected))
            assert all(line in output for line in expected), f"{command} printed:\n{output}"

    async def text(self, block):
        await until(lambda: all(line in self.tailed.read_text() for line in block.splitlines()), what=block)

    async def diff(self, block):
        lines = block.splitlines(keepends=True)
        self.replace(*("".join(line[1:] for line in lines if line[0] != other) for other in "+-"))

    async def python(self, block):
        place, _, code = block.partition("\n")
        if place == "# test_app.py, at the end":
            with (self.folder / "test_app.py").open("a") as file:
                file.write(f"\n\n{code}")
            return
        self.replace(
            *{
                "# app.py, as written": (code, code),
                "# app.py, above class Todo": ("class Todo(", f"{code}\n\nclass Todo("),
                "# app.py, at the end of class Todo": ("\n\napp = ", f"\n{code}\n\napp = "),
            }[place]
        )

    def replace(self, old, new):
        source = (self.folder / "app.py").read_text()
        assert source.count(old) == 1, old
        (self.folder / "app.py").write_text(source.replace(old, new))

    async def run(self, command, fails):
        match command:
            case ["cd", name]:
                self.folder /= name
            case ["tenure", "up", app]:
                machine = self.cluster.machine(app=app)
                machine.folder, machine.data_dir = self.folder, self.folder / ".tenure"
                await machine.start()
            case ["tenure", "tail", session]:
                with self.tailed.open("wb") as log:
                    options = {"cwd": self.folder, "env": clean_environment(), "stdout": log, "stderr": log}
                    self.tail = spawn([*TENURE, "tail", session], orphaned=signal.SIGKILL, **options)
                await self.text(f"{session} at seq 0")
            case ["tenure", *args]:
                result = await run_tenure(*args, cwd=self.folder)
                assert result.code == fails, result.output
                return result.output
            case _:
                options = {"cwd": self.folder, "env": clean_environment(), "stdout": subprocess.PIPE, "text": True}
                process = spawn([sys.executable, "-m", *command], orphaned=signal.SIGKILL, **options)
                await until(lambda: process.poll() is not None)
                return process.communicate()[0]
        return ""


async def test_the_tutorial_works_as_written_and_its_client_stays_connected(cluster, tmp_path):
    reader = Reader(cluster, tmp_path)
    try:
        for language, block in BLOCKS:
            await getattr(reader, language)(block)
        assert reader.tail.poll() is None and "reconnecting" not in reader.tailed.read_text()
    finally:
        if reader.tail:
            reader.tail.kill()
            reader.tail.wait()
            print(reader.tailed.read_text())
