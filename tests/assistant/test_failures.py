"""Every way that a stream fails or stops, as a session's clients see it."""

import uuid

import pytest

from tenure.models import breaker
from tests.support.model_server import Cut, Gate, Ping, Reset, Stall, Status, Stop, StreamError, Think, Tool
from tests.support.models import PROVIDERS

both = pytest.mark.parametrize("provider", PROVIDERS)


async def assert_the_next_message_works(room):
    await room.ask("Next")
    assert room.error is None and room.said[-1][0] == "assistant" and room.said[-1][1].endswith("Next")


@both
async def test_every_passing_failure_is_retried(api, start):
    failures = [Status(429, retry_after=3), Status(500), Status(503), Status(529), Reset()]
    api.script(*failures, *[["Wrong", step] for step in (StreamError(), Reset(), Cut())], "Right")
    room = await start(settings={"model_attempts": 9})
    await room.ask("A")
    assert (room.said, room.error) == ([("user", "A"), ("assistant", "Right")], None)
    assert [reply["attempts"] for reply in room.replies] == [9]
    assert all(call.body == api.calls[0].body for call in api.calls)


async def test_a_failed_attempts_text_is_withdrawn_from_the_draft(api, start):
    api.script(["Wrong", first := Gate(), StreamError()], ["Right", second := Gate()])
    room = await start()
    await room.say("A")
    await room.drafted("Wrong")
    first.open()
    await room.drafted("Right")
    second.open()
    await room.idle()
    assert room.said[-1] == ("assistant", "Right")


async def test_a_stall_is_retried_and_its_socket_closed(api, start):
    api.script(["Wrong", Stall()])
    room = await start(settings={"model_stall": 0.3, "model_attempts": 20})
    await room.ask("A")
    assert (await api.calls[0].ended(), room.said[-1]) == ("aborted", ("assistant", "Seen: A"))


@both
@pytest.mark.parametrize(
    ("scripts", "code", "named"),
    [
        ([Status(400, "Your credit is too low")], "bad_request", "Your credit is too low"),
        ([Status(401)], "unauthorized", "API key"),
        ([Status(429)] * 4, "rate_limited", "429"),
        ([["Wrong", StreamError()]] * 4, "overloaded", "overloaded"),
        ([["Wrong", Cut()]] * 4, "unreachable", "ended before"),
        ([[]], "empty_reply", "without a word"),
        ([[Think("Hmm"), " \n"]], "empty_reply", "without a word"),
    ],
)
async def test_a_failure_is_shown_and_the_next_message_works(api, start, scripts, code, named):
    api.script(*scripts)
    room = await start()
    await room.ask("A")
    assert (room.error.code, len(api.calls), room.draft, room.said) == (code, len(scripts), None, [("user", "A")])
    assert named in room.error.message
    assert [(reply["reason"], reply["valid"], reply["error"]) for reply in room.replies] == [("failed", False, code)]
    await assert_the_next_message_works(room)
    assert api.calls[-1].history == [("user", "A"), ("user", "Next")]


async def test_the_deadline_ends_a_stream_that_is_alive_and_closes_its_socket(api, start):
    api.script([Ping(), "Slow", Gate()])
    room = await start(timeout=100)
    await room.say("A")
    await room.drafted("Slow")
    await room.advance(100)
    assert (room.error.code, room.draft, await api.calls[0].ended()) == ("timeout", None, "aborted")
    await assert_the_next_message_works(room)


async def test_an_open_breaker_fails_at_once_and_closes_again(api, start):
    api.script(*[Status(529)] * breaker.FAILED_CALLS)
    room = await start(settings={"model_attempts": 1})
    for _ in range(breaker.FAILED_CALLS + 1):
        await room.ask("A")
    assert (room.error.code, len(api.calls)) == ("circuit_open", breaker.FAILED_CALLS)
    await room.advance(breaker.COOL_DOWN)
    await assert_the_next_message_works(room)


async def test_a_stop_during_the_pause_between_attempts_makes_no_more_calls(api, start):
    api.script(["Wrong", gate := Gate(), StreamError()])
    room = await start()
    await room.say("A")
    await room.drafted("Wrong")
    gate.open()
    await room.drafted("")
    await room.ada.act("stop")
    await room.advance(60)
    assert (len(api.calls), room.said, room.audit) == (1, [("user", "A")], [("stopped", False, 1, "")])


@pytest.mark.parametrize(
    ("provider", "reason", "status"),
    [
        *[(provider, "end_turn", "complete") for provider in PROVIDERS],
        *[(provider, "max_tokens", "truncated") for provider in PROVIDERS],
        *[(provider, "refusal", "refused") for provider in PROVIDERS],
        *[(provider, "tool_use", "complete") for provider in PROVIDERS],
        *[(provider, "invented_later", "complete") for provider in PROVIDERS],
        ("anthropic", "stop_sequence", "complete"),
        ("anthropic", "model_context_window_exceeded", "truncated"),
    ],
)
async def test_every_stop_reason_ends_the_reply_with_a_status(api, start, reason, status):
    api.script([Think("Hmm"), "Some text", Stop(reason)])
    room = await start()
    await room.ask("A")
    assert [(m.text, m.status) for m in room.assistant.messages[1:]] == [("Some text", status)] and room.error is None
    await assert_the_next_message_works(room)
    assert (("assistant", "Some text") in api.calls[1].history) == (status != "refused")


async def test_a_paused_turn_goes_on(api, start):
    api.script([Think("Hmm"), Stop("pause_turn")], ["One", Think("More"), Stop("pause_turn")], "Two")
    room = await start()
    await room.ask("A")
    assert room.said[1:] == [("assistant", "One"), ("assistant", "Two")]
    await assert_the_next_message_works(room)


async def test_saying_nothing_after_a_tool_is_no_failure(api, start):
    api.script(Tool("note", {"text": "a"}), [])
    room = await start()
    await room.ask("A")
    assert (room.error, room.said) == (None, [("user", "A"), ("tool", "1")])
    await assert_the_next_message_works(room)


async def test_a_message_that_the_model_keeps_declining_does_not_end_the_conversation(api, start):
    api.respond = lambda call: Stop("refusal") if "Bad" in call.events else f"To {call.events[-1]}"
    room = await start()
    for text in ("Good", "Bad", "Why?"):
        await room.ask(text)
    assert [message.status for message in room.assistant.messages[1::2]] == ["complete", "refused", "refused"]
    await assert_the_next_message_works(room)
    assert api.calls[-1].events == ["Good", "Next"]


async def test_withholding_declined_messages_spares_one_that_a_parallel_turn_is_answering(api, start):
    api.script([gate := Gate(), Tool("note", {"text": "a"})], Stop("refusal"), Stop("refusal"))
    room = await start(policy="parallel")
    for count, text in enumerate(("Good", "Bad", "Worse")):
        await room.say(text)
        await room.until(lambda count=count: gate.arrivals and len(room.replies) == count)
    gate.open()
    await room.idle()
    await assert_the_next_message_works(room)
    assert [call.events for call in api.calls[3:]] == [["Good"], ["Good", "Next"]]


@both
async def test_the_token_budget_counts_discarded_calls_and_survives_a_crash(api, start):
    api.script(["One", Gate()])
    room = await start(token_budget=100)
    await room.say("A")
    await room.drafted("One")
    await room.ask("B")
    assert (room.error.code, len(api.calls)) == ("budget_exhausted", 1)
    await room.crash()
    await room.ask("C")
    assert (room.error.code, len(api.calls)) == ("budget_exhausted", 1)


async def test_the_audit_has_the_token_model_usage_and_timing_of_kept_and_lost_calls(api, start):
    api.script(["word " * 30, Gate()], "Two words")
    room = await start()
    await room.say("A")
    await room.drafted("word " * 30)
    generation = room.assistant.draft.generation
    await room.crash()
    await room.idle()
    lost, kept = room.replies
    assert (lost["generation"], uuid.UUID(generation).version) == (generation, 7)
    assert (lost["reason"], lost["valid"], lost["estimated"], lost["output_tokens"]) == ("lost", False, True, 50)
    assert kept["generation"] == room.assistant.messages[-1].generation != generation
    assert (kept["model"], kept["input_tokens"], kept["output_tokens"]) == ("loopback", api.calls[1].input_tokens, 2)
    assert not kept["estimated"] and kept["started_at"] <= kept["first_token_at"] <= kept["ended_at"]
