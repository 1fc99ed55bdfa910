"""Debounce, backoff and the instant of commit."""

import asyncio
from itertools import pairwise

import pytest
from structlog.testing import capture_logs

from tenure import Assistant, Rejected
from tenure.assistant.lifecycle import MAX_BACKOFF
from tenure.errors import DefinitionError
from tenure.testing import Simulation
from tests.support.chat import chat
from tests.support.model_server import Gate


async def chatter(room, count, every):
    for number in range(count):
        await room.act("say", text=f"m{number}")
        await room.advance(every)


@pytest.mark.parametrize(
    ("options", "starts_after"),
    [({"max_resets": 3}, 1.7), ({"max_resets": 0}, 0.5), ({"max_wait": 1.5}, 1.5), ({"max_resets": 100}, 5.0)],
)
async def test_steady_events_put_a_reply_off_only_up_to_the_caps(options, starts_after):
    async with Simulation(chat(**options)) as room:
        began = room.now
        await chatter(room, 20, 0.4)
        assert room.replies[0]["started_at"] - began == pytest.approx(starts_after, abs=1e-3)


async def test_a_touch_asks_for_no_reply_but_puts_off_one_that_is_pending():
    async with Simulation(chat()) as room:
        await room.act("set_topic", topic="a")
        await room.advance(10)
        assert (room.assistant.clock, room.assistant.phase, room.model.prompts) == (1, "idle", [])
        await room.act("say", text="A")
        await room.advance(0.4)
        await room.act("set_topic", topic="b")
        await room.advance(0.4)
        assert room.model.prompts == []
        await room.advance(0.1)
        assert room.replies[0]["based_on_clock"] == 3


async def test_stop_cancels_a_pending_reply_and_its_message_is_seen_with_the_next():
    async with Simulation(chat()) as room:
        await room.act("say", text="first")
        assert [await room.act("stop"), await room.act("stop")] == [True, False]
        await room.advance(10)
        assert (room.assistant.phase, room.model.prompts) == ("idle", [])
        await room.act("say", text="second")
        await room.advance(1)
        (prompt,) = room.model.prompts
        assert prompt.index("first") < prompt.index("second")


@pytest.mark.parametrize("policy", ["restart", "interrupt"])
async def test_endless_input_meets_a_growing_backoff_and_a_warning(policy):
    async with Simulation(chat(debounce=0, policy=policy)) as room:
        for _ in range(100):
            room.model.reply("Slow", pause=2)
        with capture_logs() as logs:
            await chatter(room, 120, 0.5)
        starts = [reply["started_at"] for reply in room.replies]
        gaps = [round(later - earlier, 3) for earlier, later in pairwise(starts)]
        assert gaps == sorted(gaps) and MAX_BACKOFF <= gaps[-1] <= MAX_BACKOFF + 0.5 and len(starts) < 15
        assert "runaway_restarts" in [line["event"] for line in logs]
        await room.until(lambda: room.assistant.phase == "idle")
        assert (room.replies[-1]["reason"], room.replies[-1]["based_on_clock"]) == ("complete", 120)
        await room.act("say", text="calm")
        assert room.assistant.draft is not None, "the backoff ends with a committed reply"


async def test_max_restarts_lets_one_turn_finish_as_under_queue():
    async with Simulation(chat(debounce=0, max_restarts=2)) as room:
        for _ in range(20):
            room.model.reply("Slow", pause=2)
        await chatter(room, 16, 0.5)
        assert [reply["reason"] for reply in room.replies[:6]] == ["superseded", "superseded", "complete"] * 2
        await room.until(lambda: room.assistant.phase == "idle")
        assert room.assistant.messages[-1].clock == 16


async def test_an_action_that_is_undone_does_not_disturb_the_reply(api, start):
    api.script(["One ", gate := Gate(), "done"])
    room = await start()
    await room.say("A")
    await room.drafted("One ")
    with pytest.raises(Rejected):
        await room.ada.act("say_and_fail", text="B")
    gate.open()
    await room.idle()
    assert room.audit == [("complete", True, 1, "One done")]


def assert_fresh(room):
    """Each reply names the events that its model call had, which must be all that are stored before it."""
    unanswered = []
    for message in room.assistant.messages:
        if message.role == "assistant":
            assert message.text == "Seen: " + " | ".join(unanswered)
            unanswered = []
        else:
            unanswered.append(message.text)
    assert not unanswered


@pytest.mark.parametrize("policy", ["restart", "validate"])
async def test_no_stale_reply_is_committed_at_whichever_turn_of_the_loop_d_arrives(api, start, policy):
    """The server has sent the whole reply, and D comes 0, 1, 2… turns after the worker could first read it."""
    room, kept = await start(policy=policy), []
    while kept[-3:] != [True] * 3:
        api.script(["Seen: ", gate := Gate(), "A | B | C"])
        await room.say("A", "B", "C")
        await room.drafted("Seen: ")
        await room.advance(1)
        call, audited = api.calls[-1], len(room.replies)
        gate.open()
        api.block_until_sent(call)
        for _ in kept:
            await asyncio.sleep(0)
        await room.say("D")
        await room.idle()
        kept.append(room.replies[audited]["valid"])
        assert_fresh(room)
    assert kept[:3] == [False] * 3, "the sweep must begin before the commit"


@pytest.mark.parametrize(
    "options", [{"policy": "newest"}, {"debounce": -1}, {"max_rounds": 0}, {"timeout": float("nan")}]
)
def test_an_option_that_cannot_work_is_refused_when_the_class_is_defined(options):
    with pytest.raises(DefinitionError, match=next(iter(options))):
        Assistant(**options)
