from contextlib import AsyncExitStack

import pytest

from tenure.testing import Simulation
from tests.support.chat import Room, chat
from tests.support.model_server import ModelServer
from tests.support.models import forget_model_variables, sdk_model


@pytest.fixture
def api(monkeypatch):
    """Fails the test if any request broke a rule of the API."""
    forget_model_variables(monkeypatch)
    with ModelServer() as api:
        yield api


@pytest.fixture
def provider():
    return "anthropic"


@pytest.fixture
async def start(api, provider):
    """Starts a simulated Chat on the real SDK. Keywords are the Assistant's options."""
    async with AsyncExitStack() as stack:

        async def start(cls=None, *, settings=None, raise_errors=True, **options):
            settings = settings or {}
            model = await stack.enter_async_context(sdk_model(api, provider, **settings))
            felt = {name: value for name, value in settings.items() if name != "model_stall"}  # that is the model's
            simulation = Simulation(cls or chat(**options), model=model, raise_errors=raise_errors, **felt)
            await stack.enter_async_context(simulation)
            return Room(simulation, await simulation.join("ada"))

        yield start
