"""The demo model, as someone without a key meets it in the built-in application."""

import pytest

from tenure.models.demo import DemoModel
from tenure.testing import Simulation
from tenure.workspace.session import Workspace


@pytest.fixture
async def room():
    model = DemoModel(None)
    simulation = Simulation(Workspace, model=model)
    model._clock = simulation._host.clock
    async with simulation:
        yield simulation


async def answer(room, text):
    await (await room.join("ada")).act("say", text=text)
    await room.until(lambda: room.assistant.phase == "idle" or room.assistant.approvals)
    return room.assistant.messages[-1].text


async def test_the_reply_shows_what_it_saw_says_that_it_is_scripted_and_takes_a_few_seconds(room):
    await room.act("put_file", path="plan.md", text="x")
    await room.event({"build": "red"})
    text = await answer(room, "Hello there")
    for shown in ("scripted", "ada: Hello there", '(external_webhook): {"build":"red"}', "plan.md"):
        assert shown in text
    (reply,) = room.replies
    assert reply["first_token_at"] - reply["started_at"] < 0.3 and 2 <= reply["ended_at"] - reply["started_at"] <= 3


async def test_plain_phrases_call_the_built_in_tools(room):
    assert "Wrote notes.md" in await answer(room, "write notes.md: hello: world")
    assert '["notes.md"]' in await answer(room, "List files")
    assert "read_file returned: hello: world" in await answer(room, "read notes.md")
    assert "read_file failed" in await answer(room, 'call read_file {"path": "other.md"}')
    await answer(room, "delete notes.md")
    (call,) = room.assistant.approvals
    await room.act("approve", call=call, allow=True)
    await room.until(lambda: room.assistant.phase == "idle")
    assert room.state.files == {} and "Deleted notes.md" in room.assistant.messages[-1].text


async def test_a_summary_is_short_and_says_that_it_is_scripted(room):
    await room.act("summarize", job="j", text="Cats purr. " + "More. " * 500 + "\n\nDogs bark.", chunk_chars=2000)
    await room.until(lambda: room.jobs["j"].status == "done")
    assert room.jobs["j"].result.startswith("(Scripted demo) Cats purr.") and len(room.jobs["j"].result) < 400
