"""A real Chromium, and tabs that fail their test on a script error or a breach of the content security policy."""

import asyncio
import secrets
from urllib.parse import urlencode

import pytest
import pytest_asyncio
from playwright.async_api import async_playwright, expect

from tests.browser.programs import find_chromium
from tests.support.model_server import ModelServer

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]
TIMEOUT = 45_000


@pytest.fixture(scope="session")
def chromium():
    return find_chromium()


@pytest_asyncio.fixture(scope="session", loop_scope="session")
async def browser(chromium):
    expect.set_options(timeout=TIMEOUT)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        yield browser
        await browser.close()


class Tabs:
    """Tabs of one fresh browser profile. A test that expects an error in the console adds its text to `expected`."""

    def __init__(self, context):
        self.context = context
        self.expected = []
        self.errors = []
        context.set_default_timeout(TIMEOUT)
        context.on("weberror", lambda error: self.errors.append(error.error.stack or str(error.error)))
        context.on("console", self._note)  # Chromium reports each breach of the policy here too

    def _note(self, message):
        if message.type == "error" and not any(text in message.text for text in self.expected):
            self.errors.append(f"{message.text} ({message.location['url']})")

    async def open(self, url):
        page = await self.context.new_page()
        await page.goto(url)
        return page

    async def workspace(self, server, session, *users):
        """A connected tab of the workspace page for each user."""

        async def join(user):
            page = await self.open(f"{server.url}/?{urlencode({'session': session, 'user': user})}")
            await expect(page.locator("#status")).to_have_text("Live")
            return page

        return await asyncio.gather(*map(join, users))


@pytest_asyncio.fixture(loop_scope="session")
async def tabs(browser):
    tabs = Tabs(await browser.new_context(viewport={"width": 1280, "height": 800}, reduced_motion="reduce"))
    yield tabs
    await tabs.context.close()
    assert tabs.errors == []


@pytest.fixture(scope="module")
def model():
    with ModelServer() as model:
        yield model


@pytest.fixture
def session():
    return f"s{secrets.token_hex(4)}"
