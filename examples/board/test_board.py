import pytest

from examples.board.app import Board, Card
from tenure import Rejected
from tenure.testing import Simulation


async def test_everyone_sees_a_move_and_it_survives_a_crash():
    async with Simulation(Board) as board:
        ada, bob = await board.join("ada"), await board.join("bob")
        card = await ada.act("add", title="Ship")
        await bob.act("move", card=card, column="doing")
        await board.crash()
        assert ada.state.cards == bob.state.cards == board.state.cards == {card: Card("Ship", "doing")}


async def test_a_bad_move_is_refused_and_changes_nothing():
    async with Simulation(Board) as board:
        ada = await board.join("ada")
        card = await ada.act("add", title="Ship")
        with pytest.raises(Rejected, match="no_such_card"):
            await ada.act("move", card="other", column="done")
        with pytest.raises(Rejected, match="invalid_args"):
            await ada.act("move", card=card, column="someday")
        assert ada.state.cards == {card: Card("Ship", "todo")}


async def test_a_move_discards_the_reply_that_did_not_see_it():
    async with Simulation(Board) as board:
        ada = await board.join("ada")
        card = await ada.act("add", title="Ship")
        board.model.reply("Start on Ship.", hold=True)
        board.model.reply("Nothing is left.")

        await ada.act("ask", text="What next?")
        await board.until(lambda: ada.assistant.draft)
        await ada.act("move", card=card, column="done")
        await board.until(lambda: ada.assistant.phase == "idle")

        assert [message.text for message in ada.assistant.messages] == ["What next?", "Nothing is left."]
        assert "done: Ship" in board.model.prompts[-1]


async def test_the_assistant_archives_only_once_someone_allows_it():
    async with Simulation(Board) as board:
        ada = await board.join("ada")
        finished, unfinished = await ada.act("add", title="Plan"), await ada.act("add", title="Ship")
        await ada.act("move", card=finished, column="done")
        board.model.use_tool("archive_done")

        await ada.act("ask", text="Tidy up")
        [call] = await board.until(lambda: ada.assistant.approvals)
        assert finished in ada.state.cards
        await ada.act("approve", call=call, allow=True)
        await board.until(lambda: ada.assistant.phase == "idle")
        assert list(ada.state.cards) == [unfinished]
