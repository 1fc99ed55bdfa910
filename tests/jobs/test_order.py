"""A job whose path depends on which branch ends first takes the same path in a replay."""

import asyncio
import random

import pytest

from tenure import Job, Rejected, StepFailed, job

pytestmark = pytest.mark.parametrize("reloaded", [False, True])


async def test_a_reminder_that_beat_the_answer_beats_it_again(running, reloaded):
    @job
    async def work(job: Job) -> str:
        answer, nap = asyncio.create_task(job.ask("ok", None, str)), asyncio.create_task(job.sleep("nap", 60))
        await asyncio.wait([answer, nap], return_when=asyncio.FIRST_COMPLETED)
        if not answer.done():
            await job.act("remind", "note", text="Still waiting")
        return await answer

    studio = await running(work)
    await studio.advance(60)
    if reloaded:
        await studio.crash()
    await studio.act("answer", question="ok", answer="Yes")
    assert (studio.jobs["j"].result, studio.state.notes[1:]) == ("Yes", ["Still waiting"])


async def test_the_branch_that_failed_first_is_the_one_that_is_caught(running, reloaded):
    async def fail() -> None:
        raise Rejected("no")

    async def fail_later(job):
        await job.sleep("delay", 10)
        await job.step("late", fail)

    @job
    async def work(job: Job) -> str:
        try:
            await asyncio.gather(fail_later(job), job.step("early", fail))
        except StepFailed as failure:
            await job.act(f"undo {failure.step}", "note", text=failure.step)
        return await job.ask("end", None, str)

    studio = await running(work)
    await studio.advance(10)
    if reloaded:
        await studio.crash()
    await studio.act("answer", question="end", answer="Done")
    assert (studio.jobs["j"].result, studio.state.notes[1:]) == ("Done", ["early"])


@pytest.mark.parametrize("seed", range(10))
async def test_branches_get_their_results_in_the_order_of_the_record(running, reloaded, seed):
    pick = random.Random(seed)

    async def dawdle() -> None:
        for _ in range(pick.choice([0, 1, 2, 40])):
            await asyncio.sleep(0)

    @job(concurrency=8)
    async def work(job: Job) -> list[str]:
        seen = []

        async def branch(letter):
            for name in (f"{letter}{n}" for n in range(4)):
                await (job.sleep(name, 0) if name in ("a1", "b2", "c0", "d3") else job.step(name, dawdle))
                seen.append(name)

        await asyncio.gather(*map(branch, "abcde"))
        await job.ask("end", None, int)
        return seen

    studio = await running(work)
    await studio.until(lambda: studio.jobs["j"].questions)
    if reloaded:
        await studio.crash()
    await studio.act("answer", question="end", answer=1)
    recorded = [event["step"] for event in studio.job_events("j") if event["type"] == "step"]
    assert studio.jobs["j"].result == recorded[:-1] and len(recorded) == 21
