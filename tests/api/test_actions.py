"""What an author can rely on in an action."""

import datetime
import time
from typing import Annotated, Any, Literal

import msgspec
import pytest
from structlog.testing import capture_logs

from tenure import Job, Rejected, Session, StateError, User, action, job
from tenure.testing import Simulation
from tests.support.refusals import refused


class Card(msgspec.Struct):
    title: str
    column: Literal["todo", "done"] = "todo"
    due: datetime.date | None = None


class BoardState(msgspec.Struct):
    cards: dict[str, Card] = {}
    notes: dict[str, Any] = {}
    count: int = 0


class Secrets(msgspec.Struct):
    words: list[str] = []


@job
async def nap(job: Job) -> None:
    await job.sleep("nap", 60)


class Board(Session[BoardState]):
    private: Secrets

    @action
    def put(self, key: Annotated[str, msgspec.Meta(max_length=8)], card: Card, tags: list[str] = []) -> Card:  # noqa: B006
        tags.append("seen")
        self.state.cards[key] = card
        self.state.notes["tags"] = tags
        return self.state.cards[key]

    @action
    def move(self, key: str) -> None:
        self.state.cards[key].column = "done"

    @action
    def note(self, key: str, value: Any = None) -> None:
        self.state.notes[key] = value

    @action
    def count(self, step: int = 1, unused: int = 0) -> int:
        self.state.count += step
        return self.state.count

    @action
    def whoami(self) -> list[str]:
        return [self.user.id, self.user.name, self.user.access, self.id]

    @action
    def whisper(self, word: str) -> None:
        self.private.words.append(word)

    @action(server_only=True)
    def reset(self) -> None:
        self.state = BoardState()

    @action
    def everything(self, then: str) -> Any:
        self.state.count += 1
        self.private.words.append("lost")
        self.assistant.tell("Never said")
        self.timers.set("later", 1, self.count)
        self.jobs.start("nap", nap)
        self.eject("bob")
        match then:
            case "reject":
                raise Rejected("no_way", "Not today.")
            case "raise":
                raise KeyError("a secret detail")
            case "exit":
                raise SystemExit(1)
            case "wrong type":
                self.state.cards["a"] = {"title": "not a Card"}
            case "not json":
                self.state.notes["a"] = float("nan")
            case "bad result":
                return object()
            case "huge result":
                return "x" * 100_000
            case "attribute":
                self.cache = {}

    @action
    def start(self, id: str) -> None:
        self.jobs.start(id, nap)

    @action
    def cancel(self, id: str) -> None:
        self.jobs.cancel(id)

    @action
    def remind(self, name: str) -> None:
        self.timers.set(name, 60, self.count)

    @action
    def dawdle(self) -> None:
        time.sleep(0.11)

    def helper(self) -> None:
        raise AssertionError("A method without @action was called.")


@pytest.fixture
async def board():
    async with Simulation(Board, id="b1", raise_errors=False) as board:
        yield board


@pytest.fixture
async def ada(board):
    return await board.join("ada", name="Ada L.")


async def test_arguments_arrive_as_their_declared_types_and_a_change_is_one_operation(ada):
    result = await ada.act("put", key="a/b", card={"title": "Ship", "due": "2030-01-02"})
    assert result == {"title": "Ship", "column": "todo", "due": "2030-01-02"}
    assert ada.state.cards["a/b"].due == datetime.date(2030, 1, 2)
    await ada.act("move", key="a/b")
    assert ada.diffs[-1]["patch"] == [{"op": "replace", "path": "/app/cards/a~1b/column", "value": "done"}]


async def test_a_mutable_default_is_fresh_for_each_call(ada):
    for _ in range(2):
        await ada.act("put", key="a", card=Card("Ship"))
    assert ada.state.notes["tags"] == ["seen"]


@pytest.mark.parametrize(
    ("name", "args", "names"),
    [
        ("put", {"key": "a"}, "card"),
        ("put", {"key": "far too long", "card": {"title": ""}}, "key"),
        ("put", {"key": "a", "card": {"title": "", "column": "later"}}, "column"),
        ("count", {"step": "1"}, "step"),
        ("count", {"step": True}, "step"),
        ("count", {"stpe": 1}, "stpe"),
        ("count", {"step": 2**53}, "integer"),
        ("note", {"key": "a", "value": float("nan")}, "malformed"),
        ("note", {"key": "\ud800"}, "surrogate"),
        ("note", {"key": "a", "value": msgspec.json.decode("[" * 70 + "]" * 70)}, "nested"),
    ],
)
async def test_arguments_that_do_not_fit_the_signature_are_refused_by_name(ada, name, args, names):
    with refused("invalid_args", names):
        await ada.act(name, **args)
    assert ada.diffs == []


@pytest.mark.parametrize("name", ["helper", "eject", "__init__", "nothing"])
async def test_only_a_method_marked_as_an_action_can_be_sent(ada, name):
    with refused("unknown_action", "It has: cancel, count") as caught:
        await ada.act(name)
    assert "reset" not in caught.value.message


async def test_a_handler_knows_who_is_acting_and_where(board, ada):
    assert await ada.act("whoami") == ["ada", "Ada L.", "write", "b1"]
    assert await board.act("whoami") == ["$server", "server", "admin", "b1"]


@pytest.mark.parametrize(
    ("then", "code"),
    [
        ("reject", "no_way"),
        ("huge result", "too_large"),
        *((then, "internal") for then in ("raise", "exit", "wrong type", "not json", "bad result", "attribute")),
    ],
)
async def test_a_handler_that_fails_leaves_no_change_and_no_effect_and_only_the_sender_hears(board, ada, then, code):
    bob, before = await board.join("bob"), board.json
    with refused(code) as caught:
        await ada.act("everything", then=then)
    assert "secret" not in caught.value.message
    await board.advance(3600)

    assert board.json == before and board.private.words == [] and bob.diffs == []
    assert bob.connected and board.model.prompts == [] and board.job_events("nap") == []


async def test_the_same_handler_has_all_of_those_effects_when_it_succeeds(board, ada):
    bob = await board.join("bob")
    await ada.act("everything", then="succeed")
    await board.advance(3600)
    assert (board.state.count, board.private.words, board.jobs["nap"].status) == (2, ["lost"], "done")
    assert not bob.connected and len(board.model.prompts) == 1


async def test_an_attribute_on_the_session_is_refused_with_the_fix():
    async with Simulation(Board) as board:
        with pytest.raises(StateError, match=r"self\.cache would be lost.*self\.private"):
            await board.act("everything", then="attribute")


async def test_private_state_is_stored_and_never_sent(board, ada):
    await ada.act("whisper", word="swordfish")
    await board.crash()
    await board.deploy(Board)
    late = await board.join("bob")
    assert board.private == Secrets(["swordfish"])
    assert ada.diffs and "swordfish" not in str([ada.diffs, ada.json, late.json])


async def test_a_server_only_action_is_for_the_server_and_admin_tokens(board, ada):
    await ada.act("count")
    with refused("forbidden"):
        await ada.act("reset")
    await (await board.join("root", access="admin")).act("reset")
    assert ada.state.count == 0


async def test_a_reader_sees_every_change_and_makes_none(board, ada):
    reader = await board.join("eve", access="read")
    with refused("forbidden"):
        await reader.act("count")
    await ada.act("count")
    assert reader.state.count == 1


async def test_a_resent_action_is_applied_once_and_gets_the_first_answer(board, ada):
    first = await ada.send("count", {"step": 1, "unused": 0}, id="a1")
    await ada.act("count")
    await board.crash()
    other_tab = await board.join("ada")
    assert await other_tab.send("count", {"unused": 0, "step": 1}, id="a1") == first
    assert board.state.count == 2


async def test_an_id_belongs_to_one_user_and_one_body(board, ada):
    await ada.send("count", id="a1")
    await (await board.join("bob")).send("count", id="a1")
    for name, args in [("count", {"step": 2}), ("whoami", {})]:
        with refused("id_conflict"):
            await ada.send(name, args, id="a1")
    assert board.state.count == 2


async def test_a_refused_action_does_not_use_up_its_id(ada):
    with refused("internal"):
        await ada.send("move", {"key": "a"}, id="m")
    await ada.act("put", key="a", card=Card("Ship"))
    await ada.send("move", {"key": "a"}, id="m")
    assert ada.state.cards["a"].column == "done"


async def test_ten_thousand_ids_are_remembered_across_reloads_and_an_older_resend_is_told_so(board, ada):
    total = 12_500
    for start in range(0, total, 2500):
        await [ada.send("count", id=f"a{n}") for n in range(start, start + 2500)][-1]
        await (board.deploy(Board) if start % 5000 else board.crash())

    resent = [(n, ada.send("count", id=f"a{n}")) for n in range(total - 10_000, total)]
    assert [(await ack).result for _, ack in resent] == [n + 1 for n, _ in resent]
    with refused("unknown_outcome"):
        await ada.send("count", id="a0")
    assert board.state.count == total


async def test_the_state_cannot_grow_past_its_limit_and_can_always_shrink():
    async with Simulation(Board, max_state=4096) as board:
        await board.act("note", key="a", value="x" * 3000)
        for name, args in [("note", {"key": "b", "value": "x" * 3000}), ("whisper", {"word": "x" * 3000})]:
            with refused("too_large", "limit of 4096"):
                await board.act(name, **args)
        await board.act("note", key="a")
        await board.act("note", key="b", value="x" * 3000)
        assert board.state.notes["a"] is None


async def test_unfinished_jobs_and_timers_are_limited():
    async with Simulation(Board, max_jobs=2, max_timers=2) as board:
        for name in "ab":
            await board.act("start", id=name)
            await board.act("remind", name=name)
        with refused("busy", "2 unfinished jobs"):
            await board.act("start", id="c")
        with refused("too_large", "2 timers"):
            await board.act("remind", name="c")

        await board.act("remind", name="a")
        await board.act("cancel", id="a")
        await board.act("start", id="c")
        assert [job.status for job in board.jobs.values()] == ["cancelled", "waiting", "waiting"]


async def test_a_slow_or_failing_handler_is_named_in_the_log(ada):
    with capture_logs() as logs:
        await ada.act("dawdle")
        with refused("internal"):
            await ada.act("move", key="missing")
    named = {(entry["event"], entry["handler"], entry["session"]) for entry in logs}
    assert named >= {("slow_handler", "dawdle", "board/b1"), ("handler_failed", "move", "board/b1")}


async def test_a_user_can_be_stored_and_returned():
    class Claimed(msgspec.Struct):
        owner: User | None = None

    class Desk(Session[Claimed]):
        @action
        def claim(self) -> User:
            self.state.owner = self.user
            return self.user

    async with Simulation(Desk) as desk:
        result = await (await desk.join("ada", name="Ada")).act("claim")
        assert result == desk.json["app"]["owner"] == {"id": "ada", "name": "Ada", "access": "write"}
