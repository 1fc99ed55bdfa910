import contextlib
import json

import jsonpatch
import msgspec
import pytest

from tenure.state import Document, initial
from tenure_protocol.patch import apply_patch

dump = msgspec.json.encode


class Tracked:
    """A Document and two copies kept by its patches, compared as bytes: so by key order and 1 against true too."""

    def __init__(self, cls, raw=None, nesting=64):
        self.cls = cls
        stored = dump({"app": initial(cls) if raw is None else raw})
        self.document = Document(json.loads(stored), {}, size=len(stored) + 2, nesting=nesting)
        self.independent = json.loads(stored)
        self.own = json.loads(stored)
        self.patch = None

    @property
    def raw(self):
        return self.document.public["app"]

    @contextlib.contextmanager
    def change(self, max_size=None):
        self.document.begin()
        try:
            yield self.document.view("app", self.cls)
            patch = self.document.commit(max_size).patch
        except BaseException:
            self.document.rollback()
            self.check()
            raise
        self.patch = json.loads(patch)
        jsonpatch.apply_patch(self.independent, json.loads(patch), in_place=True)
        apply_patch(self.own, json.loads(patch))
        self.check()

    def check(self):
        live = dump(self.document.public)
        assert live == dump(self.independent) == dump(self.own)
        assert self.document.size == len(live) + len(dump(self.document.hidden))


@pytest.fixture
def track():
    return Tracked
