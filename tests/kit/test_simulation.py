import asyncio
import time
import traceback

import msgspec
import pytest

from tenure import Assistant, Job, Session, action, job, tool
from tenure.testing import ScriptedModel, Simulation
from tenure_protocol import Ack
from tests.support.refusals import refused


class Card(msgspec.Struct):
    title: str
    done: bool = False


class BoardState(msgspec.Struct):
    cards: list[Card] = []


def slow_sum(a: int, b: int) -> int:
    time.sleep(0.02)
    return a + b


async def over_a_socket(port: int) -> str:
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    try:
        return (await reader.read()).decode()
    finally:
        writer.close()


@job
async def add_up(job: Job) -> int:
    return await job.step("sum", slow_sum, 1, 2)


@job(timeout=60)
async def download(job: Job, port: int) -> str:
    return await job.step("get", over_a_socket, port, retries=0)


@job
async def broken(job: Job) -> None:
    raise LookupError("a slip in the job")


class Board(Session[BoardState]):
    assistant = Assistant(debounce=2)

    @action
    def add(self, title: str) -> int:
        self.state.cards.append(Card(title))
        return len(self.state.cards)

    @action
    def add_later(self, title: str, seconds: float) -> None:
        self.timers.set(title, seconds, self.add, title)

    @action
    def divide(self, by: int) -> float:
        self.state.cards.clear()
        return 1 / by

    @action
    def divide_later(self) -> None:
        self.timers.set("divide", 1, self.divide, 0)

    @action
    def ask(self, text: str) -> None:
        self.assistant.tell(text)

    @action
    def run(self, name: str, port: int = 0) -> None:
        self.jobs.start(name, globals()[name], *([port] if port else []))

    @tool
    def finish(self, index: int) -> str:
        """Mark a card as done."""
        self.state.cards[index].done = True
        return "Finished it."


@pytest.fixture
async def board():
    async with Simulation(Board) as board:
        yield board


def test_a_simulation_runs_under_plain_asyncio():
    async def scenario():
        async with Simulation(Board) as board:
            await board.act("add", title="Ship")
            return board.state

    assert asyncio.run(scenario()) == BoardState([Card("Ship")])


async def test_each_client_builds_its_own_copy_from_the_diffs_since_it_joined(board):
    ada = await board.join("ada")
    await ada.act("add", title="one")
    bob = await board.join("bob")
    await bob.act("add", title="two")
    await ada.leave()
    await bob.act("add", title="three")

    assert [diff["by"] for diff in ada.diffs] == ["ada", "bob"]
    assert [diff["seq"] for diff in bob.diffs] == [2, 3]
    assert len(ada.state.cards) == 2 and bob.json == board.json
    with refused("forbidden", "no longer connected"):
        await ada.act("add", title="four")


async def test_changing_what_was_read_changes_nothing(board):
    board.state.cards.append(Card("x"))
    board.json["app"]["cards"].append({})
    assert board.state.cards == []


async def test_a_ten_minute_timer_fires_when_ten_minutes_are_moved_by_hand(board):
    start = board.now
    await board.act("add_later", title="Ship", seconds=600)
    await board.advance(599.9)
    assert board.state.cards == []
    await board.advance(0.1)
    assert board.state.cards == [Card("Ship")] and board.now == pytest.approx(start + 600, abs=1e-3)


async def test_until_skips_the_waiting_and_says_when_nothing_more_can_happen(board):
    await board.act("add_later", title="Ship", seconds=86400)
    assert await board.until(lambda: board.state.cards) == [Card("Ship")]
    with pytest.raises(AssertionError, match="nothing left to do"):
        await board.until(lambda: len(board.state.cards) == 2)


async def test_an_exception_in_a_handler_reaches_the_test_with_its_traceback(board):
    await board.act("add", title="Ship")
    with pytest.raises(ZeroDivisionError) as caught:
        await board.act("divide", by=0)
    assert traceback.extract_tb(caught.tb)[-1].line == "return 1 / by"
    assert await board.act("add", title="More") == 2


async def test_so_does_one_in_a_timer_or_a_job(board):
    await board.act("divide_later")
    with pytest.raises(ZeroDivisionError):
        await board.advance(1)
    with pytest.raises(LookupError, match="a slip in the job"):
        await board.act("run", name="broken")


async def test_a_crash_loses_what_was_not_stored_and_the_client_resends_it():
    calls = []

    class Counting(Board):
        @action
        def add(self, title: str) -> int:
            calls.append(title)
            return super().add(title)

    ran_twice = 0
    for turns in range(5):
        calls.clear()
        async with Simulation(Counting) as board:
            ada = await board.join("ada")
            sent = ada.send("add", {"title": "Ship"})
            for _ in range(turns):
                await asyncio.sleep(0)
            await board.crash()
            assert await sent == Ack(1, 1)
            assert ada.state.cards == board.state.cards == [Card("Ship")]
            ran_twice += len(calls) == 2
    assert ran_twice == 1  # the crash that fell between the handler and its commit


async def test_a_slow_reply_streams_as_time_is_moved(board):
    ada = await board.join("ada")
    board.model.reply("Hel", "lo", pause=1)
    await ada.act("ask", text="Hi?")
    await board.advance(3.5)
    assert ada.assistant.draft.chunks == ["Hel"]
    await board.advance(0.5)
    assert ada.assistant.messages[-1].text == "Hello"
    assert len(board.model.prompts) == 1 and "Hi?" in board.model.prompts[0]


async def test_a_held_reply_lets_an_event_arrive_in_mid_stream(board):
    board.model.reply("Stale", hold=True)
    board.model.reply("Fresh", hold=True)
    await board.act("ask", text="Status?")
    await board.advance(2)
    await board.event({"order": "shipped"})
    await board.until(lambda: len(board.model.prompts) == 2)
    board.model.release()
    await board.until(lambda: board.assistant.phase == "idle")

    assert [(reply["text"], reply["valid"]) for reply in board.replies] == [("Stale", False), ("Fresh", True)]
    assert "shipped" in board.model.prompts[1]


async def test_an_event_with_a_used_id_is_dropped(board):
    for _ in range(2):
        await board.event("paid", id="hook-1")
    assert [(message.kind, message.text) for message in board.assistant.messages] == [("external_webhook", "paid")]


async def test_a_scripted_tool_call_runs_and_its_result_goes_to_the_next_call(board):
    await board.act("add", title="Ship")
    board.model.use_tool("finish", index=0)
    await board.act("ask", text="Finish it")
    await board.advance(2)
    assert board.state.cards[0].done and board.model.prompts[1].endswith("Finished it.")


async def test_a_scripted_failure_is_retried_only_if_it_is_transient(board):
    board.model.fail("half", transient=True)
    board.model.fail()
    await board.act("ask", text="Hi?")
    await board.until(lambda: board.assistant.phase == "idle")
    assert len(board.model.prompts) == 2 and board.assistant.error.code == "bad_request"


async def test_past_its_script_the_model_answers_from_the_prompt():
    async with Simulation(Board, model=ScriptedModel(lambda prompt: str("rain" in prompt))) as board:
        await board.act("ask", text="Will it rain?")
        await board.advance(2)
        assert board.assistant.messages[-1].text == "True"


async def test_a_step_in_a_thread_is_waited_for(board):
    await board.act("run", name="add_up")
    assert board.jobs["add_up"].result == 3


async def test_until_does_not_skip_to_the_timeout_of_a_step_that_waits_on_a_socket(board):
    async def answer(reader, writer):
        await asyncio.sleep(0.05)
        writer.write(b"page")
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        await board.act("run", name="download", port=server.sockets[0].getsockname()[1])
        await board.until(lambda: board.jobs["download"].status != "running")
    assert board.jobs["download"].result == "page"


async def test_leaving_the_block_ends_every_task():
    before = asyncio.all_tasks()
    async with Simulation(Board) as board:
        board.model.reply("Never", hold=True)
        await board.act("ask", text="Hi?")
        await board.advance(2)
        assert asyncio.all_tasks() > before
    assert asyncio.all_tasks() == before


def test_a_wrong_setting_is_refused():
    with pytest.raises(TypeError, match="debounse"):
        Simulation(Board, debounse=1)
    with pytest.raises(msgspec.ValidationError, match="policy"):
        Simulation(Board, policy="never")


def test_a_setting_that_only_a_server_feels_is_refused_and_not_ignored():
    with pytest.raises(TypeError, match="no setting 'fetch_hosts'"):
        Simulation(Board, fetch_hosts=("example.com",))
