"""Tools and approval, through the real SDK."""

import pytest

from tenure import Rejected, tool
from tenure.errors import DefinitionError
from tenure.workspace.session import Workspace
from tests.support.chat import chat
from tests.support.model_server import Gate, Stop, Think, Tool
from tests.support.models import PROVIDERS

both = pytest.mark.parametrize("provider", PROVIDERS)
CLEAR = Tool("clear", {"why": "old"})
NOT_RUN = "Error: Not run: the turn ended first."


def note(text):
    return Tool("note", {"text": text})


def fetch(what="it"):
    return Tool("fetch", {"what": what})


async def test_the_schema_comes_from_the_signature(api, start):
    await (await start()).ask("A")
    tools = {tool["name"]: tool for tool in api.calls[0].body["tools"]}
    assert tools["note"]["description"] == "Add a note."
    schema = tools["note"]["input_schema"]
    assert schema["properties"] == {"text": {"type": "string"}, "times": {"type": "integer", "default": 1}}
    assert schema["required"] == ["text"]
    assert list(tools["fetch"]["input_schema"]["properties"]) == ["what"]


def test_a_tool_without_a_docstring_is_refused():
    with pytest.raises(DefinitionError, match="docstring"):
        tool(lambda self: None)


@both
async def test_a_tools_own_edits_do_not_invalidate_its_turn(api, start):
    api.script([Think("Hmm"), "Noting.", note("a"), note("b")], [Think("More"), note("c")], "Done.")
    room = await start()
    await room.ask("A")
    assert room.ada.state.notes == ["a", "b", "c"]
    assert [call.results for call in api.calls] == [[], ["1", "2"], ["3"]]
    assert room.said[1:] == [
        ("assistant", "Noting."),
        ("tool", "1"),
        ("tool", "2"),
        ("tool", "3"),
        ("assistant", "Done."),
    ]
    assert [reply[:3] for reply in room.audit] == [("tools", True, 1), ("tools", True, 3), ("complete", True, 4)]


@both
@pytest.mark.parametrize(
    ("call", "result"),
    [
        (note("refuse"), "Not that one."),
        (note("crash"), "nothing was changed"),
        (Tool("note", {"text": 1}), "Expected `str`"),
        (Tool("note", '{"text": "a'), "truncated"),
        (Tool("note", "[1]"), "Expected `object`"),
        (Tool("note", '{"text":' + "[" * 2000 + "]" * 2000 + "}"), "nested"),
        (Tool("say", {"text": "a"}), "no tool 'say'"),
        (Tool("no such.tool", id="functions.x:0"), "no tool"),
        (fetch("state"), "failed"),
        (fetch("cancelled"), "failed"),
    ],
)
async def test_a_call_that_fails_changes_nothing_and_the_model_is_told(api, start, call, result):
    api.script(call)
    room = await start(raise_errors=False)
    await room.ask("A")
    (told,) = api.calls[1].results
    assert told.startswith("Error: ") and result in told and "secret" not in told
    assert (room.state.notes, room.assistant.clock, room.assistant.messages[1].status) == ([], 1, "failed")


@both
async def test_a_model_that_reuses_call_ids_still_gets_valid_requests(api, start):
    same = Tool("note", {"text": "a"}, id="call_1")
    api.script([same, same], same)
    await (await start()).ask("A")
    assert [call.results for call in api.calls] == [[], ["1", "2"], ["3"]]


@both
@pytest.mark.parametrize("policy", ["restart", "validate", "interrupt"])
async def test_no_tool_runs_from_a_stale_round(api, start, policy):
    api.script([note("a"), gate := Gate()])
    room = await start(policy=policy)
    await room.say("A")
    await room.until(lambda: gate.arrivals)
    await room.say("B")
    gate.open()
    await room.idle()
    assert room.state.notes == [] and api.calls[1].history == [("user", "A"), ("user", "B")]


@both
@pytest.mark.parametrize("reason", ["max_tokens", "refusal"])
async def test_no_tool_runs_from_a_round_that_was_cut_off(api, start, reason):
    api.script([Think("Hmm"), note("a"), Stop(reason)])
    room = await start()
    await room.ask("A")
    await room.ask("B")
    assert room.state.notes == [] and api.calls[1].history == [("user", "A"), ("user", "B")]


@pytest.mark.parametrize("policy", ["restart", "validate"])
async def test_an_event_between_two_calls_of_a_round_keeps_the_second_from_running(api, start, policy):
    api.script([note("a"), fetch(), note("b")])
    room = await start(cls := chat(policy=policy))
    await room.say("A")
    await room.until(lambda: cls.outside.keys)
    await room.say("B")
    cls.outside.answers.set()
    await room.idle()
    first, second, third = api.calls[1].results
    assert (room.state.notes, first, third) == (["a"], "1", NOT_RUN)
    assert (second == "Got it") if policy == "validate" else ("Interrupted" in second and cls.outside.cancelled == 1)


async def test_an_async_tool_runs_outside_the_actor_and_again_with_the_same_key_after_a_crash(api, start):
    api.script([fetch("one"), fetch("two")])
    room = await start(cls := chat())
    await room.say("A")
    await room.until(lambda: cls.outside.keys)
    await room.join("bob")
    await room.crash()
    cls.outside.answers.set()
    await room.idle()
    first, again, other = cls.outside.keys
    assert first == again != other and [call.results for call in api.calls] == [[], ["Got one", "Got two"]]


async def test_an_async_tool_whose_turn_has_gone_stale_is_not_run_again_after_a_crash(api, start):
    api.script(fetch())
    room = await start(cls := chat(policy="validate"))
    await room.say("A")
    await room.until(lambda: cls.outside.keys)
    await room.say("No, do not")
    await room.crash()
    await room.idle()
    assert len(cls.outside.keys) == 1 and "may or may not" in api.calls[1].results[0]
    assert api.calls[1].events[-1] == "No, do not"


async def test_the_model_hears_of_a_second_deletion_of_the_same_file(api, start):
    write = Tool("write_file", {"path": "a.md", "text": "A"})
    api.script(write, "Written.", write, "Written again.")
    room = await start(Workspace)
    for _ in range(2):
        await room.ask("Write it")
        await room.ada.act("delete_file", path="a.md")
    await room.ask("Is it there?")
    assert "a.md: deleted by ada" in api.calls[-1].turns[-2][1]


async def test_an_async_tool_is_cancelled_at_its_timeout(api, start):
    api.script(fetch())
    room = await start(cls := chat())
    await room.say("A")
    await room.until(lambda: cls.outside.keys)
    await room.advance(30)
    await room.idle()
    assert cls.outside.cancelled == 1 and "timed out" in api.calls[1].results[0]


@pytest.mark.parametrize(
    ("allow", "notes", "result"), [(True, [], "Done."), (False, ["a"], "Error: bob did not allow this call.")]
)
async def test_approval_is_seen_by_all_survives_a_crash_and_is_answered_once(api, start, allow, notes, result):
    api.script([Think("Hmm"), note("a"), CLEAR])
    room = await start()
    await room.say("A")
    call = await room.asked_to_approve()
    await room.crash(down_for=86400)
    bob = await room.join("bob")
    assert bob.json["assistant"]["approvals"] == {call: {"tool": "clear", "args": {"why": "old"}}}
    assert room.state.notes == ["a"]
    await bob.act("approve", call=call, allow=allow)
    with pytest.raises(Rejected, match="conflict"):
        await room.ada.act("approve", call=call, allow=not allow)
    await room.idle()
    assert (room.state.notes, api.calls[1].results, len(api.calls)) == (notes, ["1", result], 2)


async def test_an_event_withdraws_a_request_for_approval(api, start):
    api.script([note("a"), CLEAR])
    room = await start()
    await room.say("A")
    call = await room.asked_to_approve()
    await room.say("Wait")
    with pytest.raises(Rejected, match="conflict"):
        await room.ada.act("approve", call=call, allow=True)
    await room.idle()
    assert (room.state.notes, api.calls[1].results, room.assistant.approvals) == (["a"], ["1", NOT_RUN], {})


async def test_an_event_right_behind_an_approval_keeps_the_tool_from_running(api, start):
    api.script([note("a"), CLEAR])
    room = await start()
    await room.say("A")
    room.ada.send("approve", {"call": await room.asked_to_approve(), "allow": True})
    await room.ask("Wait")
    assert room.state.notes == ["a"]


@both
@pytest.mark.parametrize("end", ["stop", "crash"])
@pytest.mark.parametrize("point", ["before the first token", "inside tool arguments", "between two results"])
async def test_the_next_request_is_valid_after_a_stop_or_a_crash(api, start, end, point):
    gate, cls = Gate(), chat()
    scripts = {
        "before the first token": [gate],
        "inside tool arguments": [Think("Hmm"), Tool("note", {"text": "a"}, midway=gate)],
        "between two results": [Think("Hmm"), note("a"), fetch(), note("b")],
    }
    api.script(scripts[point])
    room = await start(cls)
    await room.say("A")
    await room.until(lambda: gate.arrivals or cls.outside.keys)
    await (room.ada.act("stop") if end == "stop" else room.crash())
    assert await api.calls[0].ended() == ("aborted" if gate.arrivals else "complete")
    cls.outside.answers.set()
    await room.idle()
    await room.ask("B")
    assert (room.error, api.violations, api.calls[-1].events) == (None, [], ["A", "B"])
    assert room.state.notes == ([] if gate.arrivals else ["a"] if end == "stop" else ["a", "b"])


async def test_rounds_are_bounded(api, start):
    api.script(*[note("a")] * 3)
    room = await start(max_rounds=3)
    await room.ask("A")
    assert (room.error.code, len(api.calls)) == ("too_many_rounds", 3)
    await room.ask("B")
    assert (room.error, room.said[-1]) == (None, ("assistant", "Seen: B"))


async def test_an_event_told_by_a_tool_is_answered_in_the_same_turn(api, start):
    api.script(note("tell"))
    room = await start()
    await room.ask("A")
    assert [(call.results, call.new_events) for call in api.calls] == [([], ["A"]), (["1"], ["A note was made."])]


async def test_a_tool_may_stop_its_own_turn(api, start):
    api.script([note("stop"), note("b")])
    room = await start()
    await room.ask("A")
    await room.ask("B")
    assert (room.state.notes, api.calls[1].results) == (["stop"], ["Done. This ended the turn.", NOT_RUN])


async def test_the_built_in_assistant_hears_which_files_changed_and_works_on_them(api, start):
    write = Tool("write_file", {"path": "b.md", "text": "B"})
    api.script([Tool("read_file", {"path": "a.md"}), write, Tool("list_files"), Tool("remove_file", {"path": "a.md"})])
    room = await start(Workspace)
    await room.ada.act("put_file", path="a.md", text="A")
    await room.say("Move it")
    await room.ada.act("approve", call=await room.asked_to_approve(), allow=True)
    await room.idle()
    assert "a.md: written by ada" in api.calls[0].turns[0][1]
    assert api.calls[1].results == ["A", "Wrote b.md, version 1.", '["a.md","b.md"]', "Deleted a.md."]
    assert list(room.state.files) == ["b.md"]
