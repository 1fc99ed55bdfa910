"""The exact model calls and history for each policy, through both real SDKs."""

import pytest

from tenure import Rejected
from tenure.assistant.prompt import CUT_SHORT
from tests.support.model_server import Gate, Status
from tests.support.models import PROVIDERS

pytestmark = pytest.mark.parametrize("provider", PROVIDERS)
A, B, C, D = (("user", text) for text in "ABCD")


@pytest.fixture
def midway(api, start):
    """A has been said, and its reply is held after "One "."""

    async def midway(policy, **options):
        api.script(["One ", gate := Gate(), "done"])
        room = await start(policy=policy, **options)
        await room.say("A")
        await room.drafted("One ")
        return room, gate

    return midway


def histories(api):
    return [call.history for call in api.calls]


async def test_abc_make_one_call_and_d_closes_it_and_one_reply_covers_all_four(api, start):
    api.script(["One ", Gate()])
    room = await start()
    for text in "ABC":
        await room.say(text)
        await room.advance(0.4)
        assert (room.assistant.phase, api.calls) == ("debouncing", [])
    await room.drafted("One ")
    await room.say("D")
    assert (room.assistant.phase, room.draft) == ("debouncing", None)
    assert await api.calls[0].ended() == "aborted"
    await room.idle()
    assert histories(api) == [[A, B, C], [A, B, C, D]]
    assert room.said == [A, B, C, D, ("assistant", "Seen: A | B | C | D")]
    assert room.audit == [("superseded", False, 3, "One "), ("complete", True, 4, "Seen: A | B | C | D")]
    assert (room.assistant.messages[-1].clock, room.assistant.messages[-1].status) == (4, "complete")


async def test_validate_lets_the_call_finish_and_then_discards_it(api, midway):
    room, gate = await midway("validate")
    await room.say("B")
    await room.advance(5)
    assert (room.draft, len(api.calls)) == ("One ", 1)
    gate.open()
    await room.idle()
    assert (api.calls[0].outcome, histories(api)) == ("complete", [[A], [A, B]])
    assert room.said == [A, B, ("assistant", "Seen: A | B")]
    assert room.audit == [("stale", False, 1, "One done"), ("complete", True, 2, "Seen: A | B")]


async def test_queue_commits_the_running_reply_and_then_answers_what_came_since(api, midway):
    room, gate = await midway("queue")
    await room.say("B", "C")
    await room.advance(5)
    gate.open()
    await room.idle()
    assert histories(api) == [[A], [A, ("assistant", "One done"), B, C]]
    assert room.said == [A, B, C, ("assistant", "One done"), ("assistant", "Seen: B | C")]
    assert room.audit == [("complete", True, 1, "One done"), ("complete", True, 3, "Seen: B | C")]


async def test_interrupt_keeps_the_partial_text_and_answers_with_it_in_context(api, midway):
    room, _ = await midway("interrupt")
    await room.say("B")
    assert await api.calls[0].ended() == "aborted"
    await room.idle()
    assert histories(api) == [[A], [A, ("assistant", "One " + CUT_SHORT), B]]
    assert room.said == [A, ("assistant", "One "), B, ("assistant", "Seen: B")]
    assert room.assistant.messages[1].status == "stopped"
    assert room.audit == [("interrupted", True, 1, "One "), ("complete", True, 2, "Seen: B")]


async def test_reject_refuses_a_message_but_answers_other_events_afterwards(api, midway):
    room, gate = await midway("reject")
    with pytest.raises(Rejected) as refusal:
        await room.say("B")
    assert (refusal.value.code, room.assistant.clock) == ("busy", 1)
    await room.event("C")
    gate.open()
    await room.idle()
    assert histories(api) == [[A], [A, ("assistant", "One done"), C]]
    assert room.said == [A, ("event", "C"), ("assistant", "One done"), ("assistant", "Seen: C")]


async def test_parallel_gives_each_message_its_own_reply_up_to_the_bound(api, midway):
    room, first = await midway("parallel", max_parallel=2)
    api.script(["Two ", second := Gate(), "done"], "Three", "Four")
    await room.say("B", "C", "D")
    await room.until(lambda: [draft.chunks for draft in room.assistant.drafts.values()] == [["Two "]])
    await room.advance(5)
    assert (room.draft, len(api.calls)) == ("One ", 2)
    second.open()
    await room.until(lambda: len(room.replies) == 3)
    first.open()
    await room.idle()
    third = [A, B, ("assistant", "Two done"), C]
    assert histories(api) == [[A], [A, B], third, [*third, ("assistant", "Three"), D]]
    replies = [(message.text, message.clock) for message in room.assistant.messages[4:]]
    assert replies == [("Two done", 2), ("Three", 3), ("Four", 4), ("One done", 1)]
    await room.ask("E")
    assert room.said[-1] == ("assistant", "Seen: E") and room.assistant.drafts == {}


async def test_under_parallel_a_failure_stays_visible_while_another_reply_goes_on(api, start):
    api.script([gate := Gate(), Status(529)], Status(400), "Late")
    room = await start(policy="parallel")
    await room.say("A")
    await gate.reached()
    await room.say("B")
    await room.until(lambda: room.error)
    gate.open()
    await room.idle()
    assert (room.error.code, room.said[-1]) == ("bad_request", ("assistant", "Late"))


@pytest.mark.parametrize("policy", ["restart", "validate", "interrupt"])
async def test_a_touch_has_the_reply_made_again_with_the_new_context(api, midway, policy):
    room, gate = await midway(policy)
    await room.ada.act("set_topic", topic="cats")
    gate.open()
    await room.idle()
    assert len(api.calls) == 2 and "Topic: cats" in api.calls[1].turns[-1][1]
    assert [reply[2] for reply in room.audit if reply[0] == "complete"] == [2]


@pytest.mark.parametrize("policy", ["restart", "validate", "queue", "interrupt", "reject", "parallel"])
async def test_stop_closes_the_socket_keeps_the_text_and_the_next_message_works(api, midway, policy):
    room, _ = await midway(policy)
    assert await (await room.join("bob")).act("stop") is True
    assert await api.calls[0].ended() == "aborted"
    assert (room.assistant.phase, room.assistant.messages[-1].status) == ("idle", "stopped")
    await room.ask("B")
    assert histories(api) == [[A], [A, ("assistant", "One " + CUT_SHORT), B]]


async def test_the_servers_policy_applies_when_the_class_sets_none(api, start):
    api.script(Gate())
    room = await start(settings={"policy": "reject"})
    await room.say("A")
    await room.advance(0.5)
    with pytest.raises(Rejected, match="busy"):
        await room.say("B")
