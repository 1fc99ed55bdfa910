import asyncio

import msgspec
import pytest

from tenure import Session, StateError, action
from tenure.testing import Simulation
from tests.support.refusals import refused


class Rings(msgspec.Struct):
    began: float = 0.0
    rings: list[tuple[str, float]] = []


class Alarms(Session[Rings]):
    @action
    def begin(self) -> None:
        self.state.began = self.now

    @action
    def once(self, name: str, seconds: float) -> None:
        self.timers.set(name, seconds, self.ring, name)

    @action
    def every(self, name: str, seconds: float) -> None:
        self.timers.repeat(name, seconds, self.ring, name=name)

    @action
    def cancel(self, name: str) -> bool:
        return self.timers.cancel(name)

    @action
    def misuse(self, how: str) -> None:
        self.timers.set("x", 1, *{"method": [self.on_join], "arguments": [self.ring, 5]}[how])

    @action(server_only=True)
    def ring(self, name: str) -> None:
        assert self.user.id == "$server"
        self.state.rings.append((name, round(self.now - self.state.began, 3)))
        if name == "faulty" and len(self.state.rings) == 1 and self.now - self.state.began < 15:
            raise OSError
        if name == "snooze" and len(self.state.rings) < 3:
            self.timers.set(name, 5, self.ring, name)
        if name == "last":
            self.timers.cancel(name)


@pytest.fixture
async def alarms():
    async with Simulation(Alarms) as alarms:
        await alarms.act("begin")
        yield alarms


async def test_timers_fire_once_in_the_order_of_their_times(alarms):
    for name, seconds in [("c", 30), ("a", 10), ("b", 10), ("overdue", -5)]:
        await alarms.act("once", name=name, seconds=seconds)
    await alarms.advance(3600)
    assert alarms.state.rings == [("overdue", 0), ("a", 10), ("b", 10), ("c", 30)]


async def test_setting_a_name_again_replaces_its_timer_and_cancel_removes_it(alarms):
    await alarms.act("every", name="a", seconds=10)
    await alarms.act("once", name="a", seconds=25)
    await alarms.act("once", name="b", seconds=10)
    assert [await alarms.act("cancel", name="b") for _ in range(2)] == [True, False]
    await alarms.crash()
    await alarms.advance(3600)
    assert alarms.state.rings == [("a", 25)]


async def test_a_repeating_timer_keeps_its_beat_and_missed_firings_become_one(alarms):
    await alarms.act("every", name="a", seconds=10)
    await alarms.advance(25)
    await alarms.crash(down_for=100)
    await alarms.advance(15)
    assert [at for _, at in alarms.state.rings] == [10, 20, 125, 130, 140]


@pytest.mark.parametrize("down_for", [0.3, 0.6, 0.7, 1.1, 2.3])
async def test_a_restart_on_the_very_beat_fires_once(alarms, down_for):
    await alarms.act("every", name="a", seconds=0.1)
    await alarms.crash(down_for=down_for)
    assert len(alarms.state.rings) == 1


async def test_a_timer_that_fell_due_while_the_server_was_down_fires_once(alarms):
    await alarms.act("once", name="a", seconds=10)
    await alarms.crash(down_for=100)
    await alarms.crash(down_for=100)
    assert alarms.state.rings == [("a", 100)]


async def test_a_firing_applies_once_wherever_a_crash_falls(alarms):
    for turns in range(10):
        alarms.send("once", {"name": str(turns), "seconds": 0})
        for _ in range(turns):
            await asyncio.sleep(0)
        await alarms.crash()
    assert alarms.state.rings == [(str(turns), 0) for turns in range(10)]


async def test_a_firing_can_set_or_cancel_its_own_timer(alarms):
    await alarms.act("once", name="snooze", seconds=1)
    await alarms.act("every", name="last", seconds=100)
    await alarms.advance(3600)
    assert alarms.state.rings == [("snooze", 1), ("snooze", 6), ("snooze", 11), ("last", 100)]


async def test_a_firing_that_raises_is_undone_and_the_next_still_comes(alarms):
    await alarms.act("every", name="faulty", seconds=10)
    with pytest.raises(OSError):
        await alarms.advance(10)
    await alarms.advance(10)
    assert alarms.state.rings == [("faulty", 20)]


async def test_a_timer_that_could_not_fire_is_refused_when_it_is_set(alarms):
    with pytest.raises(StateError, match="Mark it @action"):
        await alarms.act("misuse", how="method")
    with pytest.raises(StateError, match=r"not arguments for Alarms\.ring"):
        await alarms.act("misuse", how="arguments")
    with refused("invalid_args", "repeat"):
        await alarms.act("every", name="a", seconds=0)
