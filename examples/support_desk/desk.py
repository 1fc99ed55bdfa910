"""A support desk with one ticket per customer, whose assistant never answers from stale facts."""

from typing import Literal

import msgspec

from tenure import App, Assistant, Session, action, tool


class TicketState(msgspec.Struct):
    status: Literal["open", "escalated", "closed"] = "open"


class StaffNotes(msgspec.Struct):
    reasons: list[str] = []


class Ticket(Session[TicketState]):
    private: StaffNotes  # stored, and never sent to the customer's browser
    assistant = Assistant(
        system="You answer a shop's customers. Webhook events come from the payment provider and are the latest facts."
    )

    @action
    def say(self, text: str) -> None:
        if self.state.status == "closed":
            self.state.status = "open"
        self.assistant.tell(text)

    @action
    def close(self) -> None:
        self.state.status = "closed"
        self.assistant.stop()

    @action(server_only=True)
    def staff_notes(self) -> list[str]:
        return list(self.private.reasons)

    @tool
    def escalate(self, reason: str) -> str:
        """Hand the ticket to a person. The customer does not see the reason."""
        self.state.status = "escalated"
        self.private.reasons.append(reason)
        return "A person will follow up."


app = App(ticket=Ticket)
