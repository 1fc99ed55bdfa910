"""The application that wrote the dumps beside it. It stands for a user's program, so it is never changed."""

import uuid

import msgspec

from tenure import App, Assistant, Job, Session, action, job, tool


class Shelf(msgspec.Struct):
    books: dict[str, str] = {}
    orders: list[str] = []
    rings: int = 0


class Till(msgspec.Struct):
    sold: int = 0


def draw_number() -> str:
    return uuid.uuid4().hex


@job
async def order(job: Job, title: str) -> str:
    number = await job.step("number", draw_number)
    await job.progress(number=number)
    copies = await job.ask("copies", {"title": title}, int)
    await job.act("note", "note_order", line=f"{copies} of {title}")
    return number


class Shop(Session[Shelf]):
    private: Till
    assistant = Assistant(debounce=0)

    @action
    def put(self, title: str, text: str) -> int:
        self.state.books[title] = text
        self.private.sold += 1
        return self.private.sold

    @action
    def say(self, text: str) -> None:
        self.assistant.tell(text)

    @action
    def approve(self, call: str) -> None:
        self.assistant.approve(call, True)

    @tool(approval=True)
    def clear(self) -> None:
        """Empty the shelf."""
        self.state.books.clear()

    @action
    def order(self, id: str, title: str) -> bool:
        return self.jobs.start(id, order, title)

    @action
    def confirm(self, id: str, copies: int) -> None:
        self.jobs.answer(id, "copies", copies)

    @action(server_only=True)
    def note_order(self, line: str) -> None:
        self.state.orders.append(line)

    @action
    def wind(self, seconds: float) -> None:
        self.timers.set("bell", seconds, self.ring)

    @action(server_only=True)
    def ring(self) -> None:
        self.state.rings += 1


app = App(shop=Shop)
