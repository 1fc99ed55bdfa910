"""A step that calls the model: its streamed output and its tokens."""

import pytest

from tenure import Job, job
from tenure.testing import ScriptedModel
from tests.support.jobs import ended, of_type


def streamed(events):
    """Each step's text, as a reader of the job's stream would put it together."""
    chunks = {}
    for event in events:
        if event["type"] == "output":
            chunks.setdefault(event["step"], []).append(event["text"])
        elif event["type"] == "withdrawn":
            del chunks[event["step"]][event["kept"] :]
    return {step: "".join(texts) for step, texts in chunks.items()}


async def test_model_output_streams_and_a_retry_withdraws_it(running):
    model = ScriptedModel()
    model.fail("Lost with its step. ")
    model.reply("Kept. ")
    model.fail("Lost with its call. ", transient=True)
    model.reply("Also ", "kept.", pause=1, hold=True)

    @job
    async def work(job: Job) -> str:
        async def write() -> str:
            try:
                return await job.generate("First", system="Be brief.") + await job.generate("Second")
            except Exception as error:
                raise ConnectionError from error

        return await job.step("write", write)

    studio = await running(work, model=model)
    await studio.advance(10)
    assert studio.jobs["j"].output == {"write": ["Kept. ", "Also ", "kept."]}
    model.release()
    state = await ended(studio)
    assert (state.result, state.output) == ("Kept. Also kept.", {})
    assert streamed(studio.job_events("j")) == {"write": "Kept. Also kept."}
    assert len(of_type(studio, "withdrawn")) == 2 and model._requests[0].system == "Be brief."


@pytest.mark.parametrize("interruption", ["crash", "redeploy"])
async def test_output_of_an_interrupted_step_is_withdrawn_and_not_doubled(running, interruption):
    model = ScriptedModel("Whole")
    model.reply("Half", hold=True)

    @job
    async def work(job: Job) -> str:
        return await job.step("write", job.generate, "Write")

    studio = await running(work, model=model)
    assert streamed(studio.job_events("j")) == {"write": "Half"}
    await getattr(studio, interruption)()
    assert streamed(studio.job_events("j")) == {"write": "Whole"}


async def test_a_job_spends_the_token_budget_of_its_session(running):
    @job
    async def work(job: Job) -> None:
        for n in range(3):
            await job.step(f"write {n}", job.generate, "x" * 40)

    studio = await running(work, budget=20)
    assert (await ended(studio)).error.code == "budget_exhausted" and len(studio.model.prompts) == 2
