"""When a worker collects garbage, and who is blamed for the pause."""

import gc
import sys
import time
import weakref

import msgspec
import pytest
from structlog.testing import capture_logs

from tenure import Session, action
from tenure.ledger.ledger import SLOW_HANDLER
from tenure.testing import Simulation
from tenure_protocol.runtime.garbage import QUIET, WHEN_QUIET, collect_if_due, note_pause


class Cycle:
    def __init__(self, linger=0):
        self.itself, self.linger = self, linger

    def __del__(self):
        time.sleep(self.linger)


@pytest.fixture(autouse=True)
def only_by_hand():
    gc.disable()
    gc.callbacks.append(note_pause)
    yield
    gc.callbacks.remove(note_pause)
    gc.enable()


@pytest.mark.parametrize(
    ("load", "age", "grown", "collected"),
    [(0, WHEN_QUIET + 1, 2, True), (QUIET, WHEN_QUIET + 1, 2, False), (0, 1, 2, False), (0, WHEN_QUIET + 1, 1, False)],
)
def test_old_garbage_is_collected_in_a_quiet_second_if_the_heap_has_grown(load, age, grown, collected):
    gc.collect()
    cycle = Cycle()
    for _ in range(age):
        gc.collect(1)
    watched = weakref.ref(cycle)
    del cycle
    collect_if_due(load, sys.getallocatedblocks() // grown)
    assert (watched() is None) == collected


class Nothing(msgspec.Struct):
    pass


class Interrupted(Session[Nothing]):
    @action
    def by_the_collector(self) -> None:
        Cycle(linger=1.2 * SLOW_HANDLER)
        gc.collect()

    @action
    def by_itself(self) -> None:
        time.sleep(1.2 * SLOW_HANDLER)


async def test_a_handler_is_not_called_slow_for_a_collection_that_fell_in_it():
    async with Simulation(Interrupted) as session:
        with capture_logs() as logs:
            await session.act("by_the_collector")
            await session.act("by_itself")
    assert [entry["handler"] for entry in logs if entry["event"] == "slow_handler"] == ["by_itself"]
