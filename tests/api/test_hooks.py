"""Joining, leaving, authorising and ejecting."""

import msgspec
import pytest

from tenure import Rejected, Session, action
from tenure.testing import Simulation
from tests.support.refusals import refused


class RoomState(msgspec.Struct):
    here: list[str] = []
    history: list[str] = []
    banned: list[str] = []
    checks: int = 0


class Room(Session[RoomState]):
    def authorize(self, action: str | None) -> bool:
        self.state.checks += 1
        if self.user.id == "glitch":
            raise KeyError(self.user.id)
        return self.user.id not in self.state.banned and (action != "ban" or self.user.id == "ada")

    def on_join(self) -> None:
        self.state.here.append(self.user.id)
        self.state.history.append(f"+{self.user.id}")
        if len(self.state.here) > 3:
            raise Rejected("room_full", "Three is the most.")

    def on_leave(self) -> None:
        self.state.here.remove(self.user.id)
        self.state.history.append(f"-{self.user.id}")
        if self.user.id == "clumsy":
            raise ValueError

    @action
    def ban(self, user: str) -> None:
        self.state.banned.append(user)
        self.eject(user)


@pytest.fixture
async def room():
    async with Simulation(Room, raise_errors=False) as room:
        yield room


async def test_the_hooks_run_once_for_each_connection(room):
    first, second = await room.join("ada"), await room.join("ada")
    assert first.state.here == second.state.here == ["ada", "ada"]
    await first.leave()
    await first.leave()
    assert second.state.history == ["+ada", "+ada", "-ada"]


async def test_a_crash_or_a_deploy_is_neither_a_leave_nor_a_join(room):
    ada = await room.join("ada")
    await room.crash(down_for=60)
    await room.deploy(Room)
    await room.advance(3600)
    assert ada.state.history == ["+ada"]


async def test_on_leave_runs_for_a_client_that_went_while_the_server_was_down(room):
    await room.join("ada")
    await room.crash(reconnect=False)
    await room.until(lambda: not room.state.here)
    assert room.state.history == ["+ada", "-ada"]


async def test_on_join_can_refuse_and_then_on_leave_does_not_run(room):
    for user in "abc":
        await room.join(user)
    with refused("room_full"):
        await room.join("d")
    await room.advance(3600)
    assert room.state.history == ["+a", "+b", "+c"]


async def test_an_on_leave_that_raises_is_undone_and_not_run_again():
    async with Simulation(Room) as room:
        clumsy = await room.join("clumsy")
        with pytest.raises(ValueError):
            await clumsy.leave()
        await room.crash()
        await room.advance(3600)
        assert room.state.history == ["+clumsy"]


async def test_authorize_decides_each_action_and_its_own_changes_are_dropped(room):
    ada, bob = await room.join("ada"), await room.join("bob")
    with refused("forbidden", "'ban'"):
        await bob.act("ban", user="ada")
    await ada.act("ban", user="eve")
    await room.act("ban", user="mallory")
    assert (bob.state.banned, bob.state.checks) == (["eve", "mallory"], 0)


async def test_an_authorize_that_raises_lets_nobody_in(room):
    with refused("internal"):
        await room.join("glitch")
    assert room.state.history == []


async def test_eject_closes_every_connection_of_one_user_and_authorize_keeps_them_out(room):
    ada, *tabs = [await room.join(user) for user in ("ada", "bob", "bob")]
    await ada.act("ban", user="bob")
    assert ada.connected and not any(tab.connected for tab in tabs)
    assert ada.state.here == ["ada"]
    with refused("forbidden"):
        await room.join("bob")
