"""Asserting on how a request was refused."""

from contextlib import contextmanager

import pytest

from tenure_protocol.errors import Rejected


@contextmanager
def refused(code, match=None):
    with pytest.raises(Rejected, match=match) as caught:
        yield caught
    assert caught.value.code == code, caught.value
