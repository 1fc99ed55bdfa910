"""The README's first screen, run as it is printed."""

import asyncio
import json
import re
import sys
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from tenure_protocol import Client

README = (Path(__file__).parents[2] / "README.md").read_text("utf-8")


@asynccontextmanager
async def terminal(command):
    pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
    process = await asyncio.create_subprocess_exec(sys.executable, "-u", *command.split(), **pipes)
    try:
        yield process
    finally:
        process.kill()
        await process.wait()


async def shows(process, text):
    await asyncio.wait_for(process.stdout.readuntil(text.encode()), 60)


async def test_a_message_pasted_into_one_terminal_streams_its_reply_in_both(cluster):
    command, message = re.search(r"^\.venv/bin/python (-m websockets .*)\n(.*)\n", README, re.M).groups()
    machine = await cluster.start()
    async with AsyncExitStack() as stack:
        here = command.replace(":8700/", f":{machine.port}/")
        assert here != command
        terminals = [await stack.enter_async_context(terminal(here)) for _ in range(2)]
        for each in terminals:
            await shows(each, '"type":"sync"')
        terminals[0].stdin.write(f"{message}\n".encode())
        for each in terminals:
            for text in (json.loads(message)["args"]["text"], "/draft/chunks/-", "/draft/chunks/-", '"valid":true'):
                await shows(each, text)


async def test_the_application_serves_both_its_clients_and_the_model(cluster):
    (source,) = re.findall(r"```python\n(.*?)```", README, re.S)
    machine = cluster.machine(app="board:app", debounce=0)
    machine.write(source, "board.py")
    await machine.start()
    async with Client(machine.url, "board/b1") as client:
        await client.act("add", title="Plan")
        await client.act("ask", text='call add {"title": "Ship"}')
        await client.until(lambda state: state["assistant"]["phase"] == "idle")
        assert client.state["app"] == {"cards": ["Plan", "Ship"]}
