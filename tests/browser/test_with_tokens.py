"""A server that requires tokens and has low limits: the workspace page on it, and the client in Node."""

import asyncio
import json
import subprocess

import pytest
from playwright.async_api import expect

from tenure_protocol import mint_token
from tests.browser.programs import PACKAGE, find_npm, need_node_modules
from tests.browser.steps import answer, said, say
from tests.support.cluster import clean_environment

SECRET = "a secret of at least thirty-two bytes"


@pytest.fixture(scope="module")
def server(serve):
    return serve(jwt_secret=SECRET, max_message=300_000, rate_limit=0.5, rate_burst=600, debounce=60)


@pytest.mark.asyncio(loop_scope="session")
async def test_the_page_takes_a_token_from_its_link_and_asks_for_one_otherwise(tabs, server, session):
    link = f"{server.url}/?session={session}"
    token = mint_token(SECRET, "u1", name="Ada", sessions=[f"workspace/{session}"])
    page = await tabs.open(f"{link}#token={token}")
    await expect(page.locator("#name")).to_have_text("Ada")
    assert page.url == link
    await page.reload()
    await say(page, "Hello")

    tabs.expected.append("401")
    other = await tabs.open(link)
    await answer(other, mint_token(SECRET, "u2", sessions=["workspace/another"]))
    await expect(other.locator("dialog")).to_contain_text("not for this session")
    await answer(other, mint_token(SECRET, "u2", sessions=["workspace/*"], access="read"))
    await expect(said(other)).to_have_text(["Hello"])

    await say(other, "May I?")
    await expect(other.locator(".toast")).to_have_text("This token may only read.")
    await expect(other.locator("#text")).to_have_value("May I?")
    await expect(other.locator(".unsent")).to_have_count(0)


async def test_the_client_keeps_its_promises_in_node(server):
    find_npm()
    need_node_modules()
    environment = clean_environment({"SERVER": json.dumps({"url": server.url, "secret": SECRET})})
    command = ["node", "--test", "test/real-server.js"]
    run = await asyncio.to_thread(
        subprocess.run, command, cwd=PACKAGE, env=environment, capture_output=True, text=True, timeout=150
    )
    assert run.returncode == 0, run.stdout + run.stderr
