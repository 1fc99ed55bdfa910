"""Following the job "j" of a simulation."""

import asyncio


async def forever() -> None:
    await asyncio.Event().wait()


def of_type(studio, *types):
    return [event for event in studio.job_events("j") if event["type"] in types]


async def ended(studio):
    await studio.until(lambda: studio.jobs["j"].status not in ("running", "waiting"))
    return studio.jobs["j"]
