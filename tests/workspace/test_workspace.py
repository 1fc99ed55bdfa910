"""The built-in application, through the test kit."""

import ast
from pathlib import Path

import pytest

import tenure.workspace
from tenure.testing import Simulation
from tenure.workspace.session import File, Workspace
from tests.support.refusals import refused


@pytest.fixture
async def space():
    async with Simulation(Workspace) as space:
        yield space


@pytest.fixture
async def ada(space):
    return await space.join("ada", name="Ada")


async def replied(space):
    await space.until(lambda: space.assistant.phase == "idle")


def test_it_uses_only_the_public_api():
    imported = set()
    for path in Path(tenure.workspace.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                imported |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
    from_tenure = {name for name in imported if name.startswith("tenure") and not name.startswith("tenure.workspace")}
    assert from_tenure and from_tenure <= {f"tenure.{name}" for name in tenure.__all__}


async def test_values_are_any_json_and_do_not_move_the_clock(ada):
    await ada.act("set", key="", value={"a/b": [1, True, None, "\x00"]})
    await ada.act("set", key="gone", value=1)
    for _ in range(2):
        await ada.act("unset", key="gone")
    assert ada.state.values == {"": {"a/b": [1, True, None, "\x00"]}} and ada.assistant.clock == 0


async def test_a_file_moves_the_clock_and_asks_for_no_reply(space, ada):
    assert await ada.act("put_file", path="a.txt", text="one", if_version=0) == {"version": 1}
    await ada.act("delete_file", path="a.txt", if_version=1)
    await space.advance(60)
    assert (ada.state.files, ada.assistant.clock, space.model.prompts) == ({}, 2, [])


async def test_a_write_from_an_old_version_conflicts_even_if_the_file_was_made_again(ada):
    await ada.act("put_file", path="a.txt", text="one")
    await ada.act("delete_file", path="a.txt")
    await ada.act("put_file", path="a.txt", text="two", if_version=0)
    for name, args in [("put_file", {"text": "stale"}), ("delete_file", {})]:
        for version in (0, 1):
            with refused("conflict", "is at version 2"):
                await ada.act(name, path="a.txt", if_version=version, **args)
    assert ada.state.files == {"a.txt": File("two", 2)}


async def test_an_edit_during_a_reply_discards_it_and_the_next_is_told_what_changed(space, ada):
    space.model.reply("Stale", hold=True)
    await ada.act("say", text="What is in the plan?")
    await space.until(lambda: ada.assistant.draft)
    await ada.act("put_file", path="plan.md", text="New plan")
    await replied(space)
    assert [reply["valid"] for reply in space.replies] == [False, True]
    assert "plan.md: written by Ada, now version 1" in space.model.prompts[1]


async def test_stop_keeps_the_text_so_far(space, ada):
    space.model.reply("So far", hold=True)
    await ada.act("say", text="Go on")
    await space.until(lambda: ada.assistant.draft)
    assert [await ada.act("stop") for _ in range(2)] == [True, False]
    assert (ada.assistant.messages[-1].text, ada.assistant.messages[-1].status) == ("So far", "stopped")


async def test_the_assistant_lists_reads_and_writes_files(space, ada):
    await ada.act("put_file", path="a.txt", text="Contents of a")
    space.model.use_tool("write_file", path="b.txt", text="Made")
    space.model.use_tool("list_files")
    space.model.use_tool("read_file", path="a.txt")
    space.model.use_tool("read_file", path="c.txt")
    await ada.act("say", text="Tidy up")
    await replied(space)
    results = [message.text for message in ada.assistant.messages if message.role == "tool"]
    assert results == ["Wrote b.txt, version 1.", '["a.txt","b.txt"]', "Contents of a", "There is no file 'c.txt'."]
    assert all(reply["valid"] for reply in space.replies)


@pytest.mark.parametrize("allow", [True, False])
async def test_the_assistant_removes_a_file_only_with_approval(space, ada, allow):
    await ada.act("put_file", path="a.txt", text="Precious")
    space.model.use_tool("remove_file", path="a.txt")
    await ada.act("say", text="Delete it")
    (call,) = await space.until(lambda: ada.assistant.approvals)
    assert "a.txt" in ada.state.files
    await ada.act("approve", call=call, allow=allow)
    await replied(space)
    assert ("a.txt" in ada.state.files) is not allow


async def test_each_reminder_arrives_once_as_a_scheduled_task(space, ada):
    for seconds in (600, 1200):
        await ada.act("remind", text="Stretch", in_seconds=seconds)
    await space.crash(down_for=700)
    await space.advance(3600)
    assert [(message.kind, message.text) for message in ada.assistant.messages] == [
        ("scheduled_task", "Stretch"),
        (None, "OK."),
    ] * 2
    with refused("invalid_args"):
        await ada.act("remind", text=" ", in_seconds=1)
    with refused("forbidden"):
        await ada.act("reminder_due", text="Forged")


async def test_summarize_makes_a_call_for_each_chunk_and_one_to_combine_and_resumes_between_them(space, ada):
    for n in range(3):
        space.model.reply(f"summary {n}", hold=n == 1)
    space.model.reply("summary 1")
    space.model.reply("The whole")
    assert await ada.act("summarize", job="j", text="a" * 10 + "b" * 10 + "c" * 5, chunk_chars=10) is True
    assert ada.jobs["j"].progress == {"done": 2, "total": 4}
    await space.crash()

    assert [prompt.partition("\n\n")[2] for prompt in space.model.prompts] == [
        *("a" * 10, "b" * 10, "c" * 5, "b" * 10),
        "summary 0\n\nsummary 1\n\nsummary 2",
    ]
    assert [event["progress"]["done"] for event in space.job_events("j") if "progress" in event] == [0, 1, 2, 3, 4]
    assert ada.jobs["j"].result == "The whole"
    assert await ada.act("summarize", job="j", text="Again") is False


@pytest.mark.parametrize(
    ("args", "code"),
    [
        ({}, "invalid_args"),
        ({"text": "a", "path": "a"}, "invalid_args"),
        ({"text": " \n"}, "invalid_args"),
        ({"text": "a", "chunk_chars": 0}, "invalid_args"),
        ({"path": "missing"}, "not_found"),
        ({"text": "a" * 201, "chunk_chars": 1}, "too_large"),
        ({"text": "abcde " * 250, "chunk_chars": 10}, "too_large"),
    ],
)
async def test_summarize_refuses_what_it_could_not_finish(ada, args, code):
    with refused(code):
        await ada.act("summarize", job="j", **args)
    assert ada.jobs == {}


async def test_summarize_refuses_a_url_while_fetching_is_off(ada, site, monkeypatch):
    monkeypatch.delenv("TENURE_FETCH_HOSTS", raising=False)
    with refused("forbidden", "--fetch-hosts"):
        await ada.act("summarize", job="j", url=site.add(b"Hello"))


@pytest.mark.parametrize(("status", "tries"), [(404, 1), (503, 3)])
async def test_summarize_fails_with_what_the_site_answered(space, ada, site, monkeypatch, status, tries):
    monkeypatch.setenv("TENURE_FETCH_HOSTS", site.host)
    await ada.act("summarize", job="j", url=site.add(status=status))
    error = await space.until(lambda: ada.jobs["j"].error)
    assert (error.message, len(site.asked)) == (f"The server answered {status}.", tries)
