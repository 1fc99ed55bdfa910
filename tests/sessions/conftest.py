import secrets

import pytest


@pytest.fixture
def key():
    return f"workspace/{secrets.token_hex(4)}"
