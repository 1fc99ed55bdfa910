"""What `job.generate` makes of a model that fails or is cut off."""

import asyncio

import msgspec

from tenure import Job, Session, action, job
from tenure.models.breaker import FAILED_CALLS
from tenure.testing import Simulation
from tests.support.jobs import ended
from tests.support.model_server import Stop


@job(concurrency=8)
async def write(job: Job, parts: int) -> list[str]:
    return await asyncio.gather(*(job.step(f"part {n}", job.generate, "Write") for n in range(parts)))


class Nothing(msgspec.Struct):
    pass


class Studio(Session[Nothing]):
    @action
    def write(self, parts: int) -> None:
        self.jobs.start("j", write, parts)


async def test_an_answer_that_was_cut_off_is_not_taken_for_a_whole_one(api, start):
    api.script(["Half a sen", Stop("max_tokens")])
    room = await start(Studio)
    await room.act("write", parts=1)
    assert (await ended(room)).error.code == "truncated" and len(api.calls) == 1


async def test_a_step_waits_for_an_open_breaker_and_is_tried_again():
    async with Simulation(Studio, model_attempts=1) as studio:
        for _ in range(FAILED_CALLS):
            studio.model.fail(transient=True)
        await studio.act("write", parts=FAILED_CALLS)
        assert (await ended(studio)).result == ["OK."] * FAILED_CALLS
        assert "circuit_open" in {
            event["error"]["code"] for event in studio.job_events("j") if event["type"] == "retry"
        }
