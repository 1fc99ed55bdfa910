import contextlib
from typing import Any

import msgspec
import pytest

from tenure import Assistant, Rejected, Session, action
from tenure.testing import Simulation

ENDINGS = {"done", "failed", "cancelled", "timeout"}


class Notes(msgspec.Struct):
    notes: list[str] = []


@pytest.fixture
async def running():
    """`await running(function, *args)` gives a simulation in which that job has been started as "j".

    Afterwards the job's events must be numbered without a gap, and end it exactly once if it has ended.
    """
    simulations = []

    async def start(function, *args, budget=None, **options):
        class Studio(Session[Notes]):
            assistant = Assistant(token_budget=budget)

            @action
            def start(self, id: str = "j") -> bool:
                self.state.notes.append(f"start {id}")
                return self.jobs.start(id, function, *args)

            @action
            def cancel(self, id: str = "j") -> bool:
                return self.jobs.cancel(id)

            @action
            def answer(self, question: str, answer: Any) -> None:
                self.jobs.answer("j", question, answer)

            @action(server_only=True)
            def note(self, text: str) -> int:
                self.state.notes.append(text)
                if not text:
                    raise Rejected("blank", "Say something.")
                return len(self.state.notes)

        studio = await stack.enter_async_context(Simulation(Studio, **options))
        studio.redeploy = lambda: studio.deploy(Studio)
        simulations.append(studio)
        await studio.act("start")
        return studio

    async with contextlib.AsyncExitStack() as stack:
        yield start
        for studio in simulations:
            for id, job in studio.jobs.items():
                events = studio.job_events(id)
                assert [event["n"] for event in events] == list(range(1, job.events + 1))
                endings = [event for event in events if event["type"] in ENDINGS]
                assert endings == (events[-1:] if job.status in ENDINGS else [])
