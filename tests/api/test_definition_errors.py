"""A mistake in an application is reported when it is imported, with the fix."""

import textwrap

import msgspec
import pytest

import tenure
from tenure import App, DefinitionError, Session


class State(msgspec.Struct):
    count: int = 0


class Tags(msgspec.Struct):
    tags: set[str] = set()


class Titled(msgspec.Struct):
    title: str


def define(source):
    names = {**vars(tenure), "__name__": __name__, "State": State, "Tags": Tags, "Titled": Titled}
    exec(textwrap.dedent(source), names)
    return App(board=names["Board"])


@pytest.mark.parametrize(
    ("member", "message"),
    [
        ("@action\nasync def add(self): ...", "is async.*@job"),
        ("@action\ndef add(self): yield", "yields"),
        ("@action\ndef add(self, title): ...", r"add\(title\) has no type"),
        ("@action\ndef add(self, *titles: str): ...", "by name"),
        ("@action\ndef add(self, title: 'Missing'): ...", "Missing"),
        ("@action\ndef add(self, z: complex): ...", "JSON cannot carry"),
        ("@action\ndef on_join(self): ...", "is a hook"),
        ("@action\ndef eject(self): ...", "hides Session.eject"),
        ("async def authorize(self, action): ...", "is async"),
        ("def __init__(self): ...", "would never run"),
        ("version = '1.0'", "whole number"),
        ("@action\ndef version(self): ...", "whole number"),
        ("@classmethod\ndef migrate(cls, version, state, private): ...", "Set `version = 2`"),
        ("state = State()", "hides Session.state"),
        ("private: dict", "private must be a msgspec.Struct"),
        ("private: Tags", "Tags.tags holds a set"),
        ("assistant = 'Be brief'", "must be an Assistant"),
        ("assistant = Assistant(policy='never')", "no policy 'never'"),
        ("@tool\ndef look(self): ...", "needs a docstring"),
        ("@job\ndef work(job): ...", "async def work"),
        ("@job(concurrency=0)\nasync def work(job): ...", "above zero"),
    ],
)
def test_a_member_that_cannot_work_is_refused(member, message):
    with pytest.raises(DefinitionError, match=message):
        define("class Board(Session[State]):\n" + textwrap.indent(member, "    "))


@pytest.mark.parametrize(
    ("base", "message"),
    [
        ("object", "not a subclass of Session"),
        ("Session", "does not name its state"),
        ("Session[dict]", "must be a msgspec.Struct"),
        ("Session[Tags]", "Tags.tags holds a set"),
        ("Session[Titled]", "Titled.title has no default"),
    ],
)
def test_a_state_that_cannot_work_is_refused(base, message):
    with pytest.raises(DefinitionError, match=message):
        define(f"class Board({base}): ...")


def test_an_app_needs_a_kind_whose_name_fits_in_a_url():
    class Board(Session[State]):
        pass

    with pytest.raises(DefinitionError, match="needs a kind"):
        App()
    with pytest.raises(DefinitionError, match="'a/b' must be"):
        App(**{"a/b": Board})
