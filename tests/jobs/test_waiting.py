"""Sleeping, asking a client, and sending an action."""

import asyncio

import msgspec
import pytest

from tenure import Job, StepFailed, job
from tests.support.refusals import refused


class Verdict(msgspec.Struct):
    ship: bool


@job
async def nap(job: Job) -> None:
    await job.sleep("nap", 600)


@job
async def review(job: Job) -> bool:
    verdict = await job.ask("review", {"text": "Ship it?"}, Verdict, timeout=3600)
    return verdict.ship


async def test_a_sleep_ends_at_its_first_deadline_whatever_restarts_come_between(running):
    studio = await running(nap)
    await studio.crash(down_for=300)
    await studio.redeploy()
    await studio.advance(299)
    assert studio.jobs["j"].status == "waiting"
    await studio.advance(1)
    assert [event["type"] for event in studio.job_events("j")] == ["started", "waiting", "step", "done"]


async def test_moving_a_waiting_job_writes_nothing_and_counts_no_crash(running):
    studio = await running(nap)
    ada = await studio.join("ada")
    for _ in range(10):
        await studio.crash()
        await studio.redeploy()
    assert ada.diffs == [] and ada.jobs["j"].status == "waiting"


@pytest.mark.parametrize("reloaded", [False, True])
async def test_a_question_is_shown_to_clients_and_its_typed_answer_resumes_the_job(running, reloaded):
    studio = await running(review)
    if reloaded:
        await studio.crash()
    ada = await studio.join("ada")
    assert (ada.jobs["j"].status, ada.jobs["j"].questions) == ("waiting", {"review": {"text": "Ship it?"}})
    with refused("conflict"):
        await ada.act("answer", question="other", answer=1)

    first, second = (ada.send("answer", {"question": "review", "answer": {"ship": ship}}) for ship in (True, False))
    await first
    with refused("conflict"):
        await second
    assert (ada.jobs["j"].result, ada.jobs["j"].questions) == (True, {})


async def test_an_unanswered_question_times_out(running):
    studio = await running(review)
    await studio.advance(3600)
    assert (studio.jobs["j"].status, studio.jobs["j"].questions) == ("timeout", {})


async def test_an_answer_of_the_wrong_type_fails_the_job_with_the_reason(running):
    studio = await running(review)
    await studio.act("answer", question="review", answer={"ship": "perhaps"})
    assert studio.jobs["j"].status == "failed" and "$.ship" in studio.jobs["j"].error.message


async def test_a_job_is_waiting_only_while_all_of_its_branches_are(running):
    gate = asyncio.Event()

    @job
    async def work(job: Job) -> list[int]:
        asks = [job.ask(name, None, int) for name in "ab"]
        return (await asyncio.gather(*asks, job.step("work", gate.wait)))[:2]

    studio = await running(work)
    assert studio.jobs["j"].status == "running"
    gate.set()
    await studio.advance()
    assert studio.jobs["j"].status == "waiting"
    await studio.act("answer", question="b", answer=2)
    assert studio.jobs["j"].status == "waiting"
    await studio.crash()
    await studio.act("answer", question="a", answer=1)
    assert studio.jobs["j"].result == [1, 2]


async def test_a_question_that_lost_a_race_is_taken_back_and_loses_again_in_a_replay(running):
    @job
    async def work(job: Job) -> str:
        asks = [asyncio.create_task(job.ask(name, None, str)) for name in ("ada", "bob")]
        (winner,), (loser,) = await asyncio.wait(asks, return_when=asyncio.FIRST_COMPLETED)
        loser.cancel()
        await job.sleep("nap", 60)
        return winner.result()

    studio = await running(work)
    await studio.act("answer", question="bob", answer="Bob was first")
    assert studio.jobs["j"].questions == {}
    with refused("conflict"):
        await studio.act("answer", question="ada", answer="Too late")
    await studio.crash(down_for=60)
    assert studio.jobs["j"].result == "Bob was first"


async def test_an_action_from_a_job_applies_once_wherever_a_crash_falls(running):
    @job
    async def work(job: Job) -> int:
        await job.ask("go", None, int)
        return await job.act("tell", "note", text="from the job")

    for turns in range(16):
        studio = await running(work)
        studio.send("answer", {"question": "go", "answer": 1})
        for _ in range(turns):
            await asyncio.sleep(0)
        finished_before_the_crash = studio.jobs["j"].status == "done"
        await studio.crash()
        assert (studio.state.notes, studio.jobs["j"].result) == (["start j", "from the job"], 2)
    assert finished_before_the_crash


async def test_a_refused_action_is_undone_and_raises_in_the_job(running):
    @job
    async def work(job: Job) -> list[str]:
        codes = []
        for n, (name, args) in enumerate([("note", {"text": ""}), ("note", {"text": 1}), ("nothing", {})]):
            try:
                await job.act(f"try {n}", name, **args)
            except StepFailed as failure:
                codes.append(failure.code)
        return codes

    studio = await running(work)
    assert studio.jobs["j"].result == ["blank", "invalid_args", "unknown_action"]
    assert studio.state.notes == ["start j"]


async def test_a_job_can_cancel_itself_through_an_action(running):
    @job
    async def work(job: Job) -> None:
        await job.act("quit", "cancel")
        await job.act("tell", "note", text="went on")

    studio = await running(work)
    assert (studio.jobs["j"].status, studio.state.notes) == ("cancelled", ["start j"])
