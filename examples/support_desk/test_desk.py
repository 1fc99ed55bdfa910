import pytest

from examples.support_desk.desk import Ticket
from tenure import Rejected
from tenure.testing import Simulation


async def test_a_webhook_during_an_answer_replaces_it_with_one_that_knows() -> None:
    async with Simulation(Ticket) as ticket:
        ada = await ticket.join("ada")
        ticket.model.reply("No refund has been sent", hold=True)
        ticket.model.reply("Your refund was sent just now.")

        await ada.act("say", text="Where is my refund?")
        await ticket.until(lambda: ada.assistant.draft and ada.assistant.draft.chunks)
        await ticket.event({"type": "refund.sent"})
        await ticket.until(lambda: ada.assistant.phase == "idle")

        assert [m.text for m in ada.assistant.messages if m.role == "assistant"] == ["Your refund was sent just now."]
        assert [reply["valid"] for reply in ticket.replies] == [False, True]
        assert "refund.sent" in ticket.model.prompts[-1]


async def test_the_reason_for_an_escalation_is_for_staff_only() -> None:
    async with Simulation(Ticket) as ticket:
        ada = await ticket.join("ada")
        ticket.model.use_tool("escalate", reason="Possible fraud")

        await ada.act("say", text="I want a third refund.")
        await ticket.until(lambda: ada.assistant.phase == "idle")

        assert ada.state.status == "escalated"
        assert "fraud" not in str(ada.diffs)
        assert await ticket.act("staff_notes") == ["Possible fraud"]
        with pytest.raises(Rejected, match="forbidden"):
            await ada.act("staff_notes")
