import pytest

from tests.support.model_server import ModelServer
from tests.support.models import PROVIDERS, forget_model_variables, sdk_model


@pytest.fixture(autouse=True)
def no_real_keys(monkeypatch):
    forget_model_variables(monkeypatch)


@pytest.fixture
def api():
    with ModelServer() as api:
        yield api


@pytest.fixture(params=PROVIDERS)
def provider(request):
    return request.param


@pytest.fixture
async def model(api, provider):
    async with sdk_model(api, provider) as model:
        yield model
