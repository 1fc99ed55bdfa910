"""Changing the state's shape between releases."""

import msgspec
import pytest

from tenure import Session, TenureError, action
from tenure.testing import Simulation


class Titles(msgspec.Struct):
    titles: list[str] = []


class V1(Session[Titles]):
    @action
    def add(self, title: str) -> None:
        self.state.titles.append(title)


class Named(msgspec.Struct):
    titles: list[str] = []
    name: str = "Untitled"


class V1WithName(Session[Named]):
    @action
    def rename(self, name: str) -> None:
        self.state.name = name


class Card(msgspec.Struct):
    title: str


class Cards(msgspec.Struct):
    cards: list[Card] = []


class Tally(msgspec.Struct):
    migrations: list[int] = []


class V3(Session[Cards]):
    private: Tally
    version = 3

    @classmethod
    def migrate(cls, version, state, private):
        private.setdefault("migrations", []).append(version)
        if version == 1:
            state["cards"] = state.pop("titles")
        if version == 2:
            state["cards"] = [{"title": title} for title in state["cards"]]


@pytest.fixture
async def board():
    async with Simulation(V1) as board:
        await board.act("add", title="Ship")
        yield board


async def test_a_field_with_a_default_needs_no_migration_and_survives_a_rollback(board):
    ada = await board.join("ada")
    await board.deploy(V1WithName)
    assert ada.diffs[-1]["patch"] == [{"op": "add", "path": "/app/name", "value": "Untitled"}]
    await ada.act("rename", name="Launch")
    await board.deploy(V1)
    await ada.act("add", title="Tell")
    await board.deploy(V1WithName)
    assert ada.state == Named(["Ship", "Tell"], "Launch")


async def test_each_migration_runs_once_in_order_and_clients_get_the_result_as_a_diff(board):
    ada = await board.join("ada")
    await board.deploy(V3)
    await board.crash()
    assert ada.json["app"] == {"cards": [{"title": "Ship"}]}
    assert board.private.migrations == [1, 2]


async def test_a_new_session_runs_no_migration():
    async with Simulation(V3) as board:
        assert board.private.migrations == []


class Raises(V3):
    @classmethod
    def migrate(cls, version, state, private):
        state.clear()
        raise KeyError("oops")


class Numbers(msgspec.Struct):
    titles: list[int] = []


class Unmigrated(Session[Numbers]):
    pass


@pytest.mark.parametrize(("release", "why"), [(Raises, "KeyError.*test_migration.py"), (Unmigrated, "/titles/0")])
async def test_a_release_that_cannot_load_the_state_says_why_and_changes_nothing(board, release, why):
    ada = await board.join("ada")
    with pytest.raises(TenureError, match=why):
        await board.deploy(release)
    await ada.act("add", title="Tell")
    assert ada.state.titles == ["Ship", "Tell"] and len(ada.diffs) == 1


async def test_an_older_version_refuses_state_that_a_newer_one_has_migrated(board):
    await board.deploy(V3)
    with pytest.raises(TenureError, match="at version 3"):
        await board.deploy(V1)
