"""The OpenAI Chat Completions API, which Azure OpenAI, Ollama, vLLM and LM Studio also speak."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl

import openai

from tenure.models.failures import Refusals, broken_off, connection_failure
from tenure.models.port import Message, ModelError, Reply, Request, Stop, Text, ToolResult, ToolUse, Usage
from tenure.models.streams import CHARACTERS_PER_TOKEN, Tally, read_events, timeouts
from tenure.models.think import ThinkFilter, after_unopened_thought
from tenure.models.transport import http_client

_STOPS: dict[str, Stop] = {"length": "truncated", "content_filter": "refused"}
_GAVE_UP = ("error", "abort")  # what vLLM and some proxies give as the reason when the fault is theirs


class OpenAIModel:
    def __init__(self, name: str, *, url: str | None, key: str, stall: float) -> None:
        self.name = name
        self._refusals = Refusals(key, "OPENAI_API_KEY")
        # Local servers ignore the newer name. An API that refuses the older one says so, and is then given the newer.
        self._limit = "max_tokens" if url else "max_completion_tokens"
        base, _, query = (url or "https://api.openai.com/v1").partition("?")
        parameters = dict(parse_qsl(query))
        self._client = openai.AsyncOpenAI(
            api_key=key,
            base_url=base,
            default_query=parameters,
            default_headers={"api-key": key} if "api-version" in parameters else None,  # Azure's deployment URLs
            timeout=timeouts(stall),
            max_retries=0,
            http_client=http_client(base),
        )
        # Looked up now, since the first look-up imports modules and would hold up every session.
        self._create = self._client.chat.completions.with_streaming_response.create

    async def stream(self, request: Request, on_text: Callable[[str], None], usage: Usage) -> Reply:
        limit = self._limit
        try:
            return await self._stream(request, on_text, usage)
        except ModelError as error:
            if (error.code, limit) != ("bad_request", "max_tokens") or "max_completion_tokens" not in error.message:
                raise
        self._limit = "max_completion_tokens"
        return await self._stream(request, on_text, usage)

    async def close(self) -> None:
        await self._client.close()

    async def _stream(self, request: Request, on_text: Callable[[str], None], usage: Usage) -> Reply:
        tally = Tally(usage)
        reader = _Reader(on_text, tally, self._refusals)
        # As extra_body it is sent as it is. The SDK would walk typed arguments, for milliseconds in a long history.
        body = _body(request) | {self._limit: request.max_tokens}
        try:
            async with self._create(model=self.name, messages=[], stream=True, extra_body=body) as response:
                # This API counts only at the end, which an aborted call never reaches.
                tally.report(input_tokens=len(response.http_request.content) // CHARACTERS_PER_TOKEN)
                try:
                    done = await read_events(response.http_response, reader.handle)
                finally:
                    reader.settle()
        except openai.APIStatusError as error:
            if error.code == "content_filter":  # Azure's way to refuse a prompt
                return Reply((), "refused")
            raise self._refusals.of_response(error.response, error.body) from error
        except openai.APIConnectionError as error:
            raise connection_failure(error.__cause__ or error) from error
        if reader.reason in _GAVE_UP or not (done or reader.reason):
            raise broken_off()
        return reader.reply()


def _body(request: Request) -> dict[str, Any]:
    messages: list[dict[str, Any]] = [{"role": "system", "content": request.system}] if request.system.strip() else []
    for message in request.messages:
        messages += _messages(message)
    body: dict[str, Any] = {"messages": messages, "stream_options": {"include_usage": True}}
    if request.tools:
        functions = [{"name": t.name, "description": t.description, "parameters": t.schema} for t in request.tools]
        body["tools"] = [{"type": "function", "function": function} for function in functions]
    return body


def _messages(message: Message) -> list[dict[str, Any]]:
    messages: list[dict[str, Any]] = [
        {"role": "tool", "tool_call_id": part.id, "content": f"Error: {part.text}" if part.failed else part.text}
        for part in message.parts
        if isinstance(part, ToolResult)
    ]
    text = "\n\n".join(part.text for part in message.parts if isinstance(part, Text))
    calls = [
        {"id": part.id, "type": "function", "function": {"name": part.name, "arguments": part.arguments}}
        for part in message.parts
        if isinstance(part, ToolUse)
    ]
    if calls:
        messages.append({"role": message.role, "content": text, "tool_calls": calls})
    elif text:
        messages.append({"role": message.role, "content": text})
    return messages


@dataclass
class _Call:
    id: str
    name: str = ""
    arguments: list[str] = field(default_factory=list)


class _Reader:
    """Puts one attempt's chunks together."""

    def __init__(self, on_text: Callable[[str], None], tally: Tally, refusals: Refusals) -> None:
        self._on_text = on_text
        self._tally = tally
        self._refusals = refusals
        self._filter = ThinkFilter()
        self._text: list[str] = []
        self._calls: list[_Call] = []
        self._at_index: dict[int | None, _Call] = {}
        self._characters = 0
        self._counted = self._refused = False
        self.reason: str | None = None

    def handle(self, chunk: Any) -> bool:
        if chunk.get("error") or chunk.get("object") == "error":
            raise self._refusals.in_stream(chunk)
        for choice in chunk.get("choices") or ():
            delta = choice.get("delta") or {}
            if text := delta.get("content") or delta.get("refusal"):
                self._refused = self._refused or bool(delta.get("refusal"))
                self._characters += len(text)
                self._show(self._filter.feed(text))
            for piece in delta.get("tool_calls") or ():
                self._add_to_call(piece)
            self.reason = choice.get("finish_reason") or self.reason
        if usage := chunk.get("usage"):
            self._counted = True
            self._tally.report(
                input_tokens=usage.get("prompt_tokens") or 0,
                cached_tokens=(usage.get("prompt_tokens_details") or {}).get("cached_tokens") or 0,
                output_tokens=usage.get("completion_tokens") or 0,
            )
        return False

    def settle(self) -> None:
        if not self._counted:
            self._tally.estimate_output(self._characters)

    def reply(self) -> Reply:
        # Some servers give `stop` as the reason although they ask for tools.
        stop = _STOPS.get(self.reason or "", "refused" if self._refused else "tools" if self._calls else "complete")
        self._show(self._filter.finish(complete=stop == "complete"))
        uses = [ToolUse(call.id, call.name, "".join(call.arguments)) for call in self._calls]
        return Reply((Text(after_unopened_thought("".join(self._text))), *uses), stop)

    def _show(self, text: str) -> None:
        if text:
            self._text.append(text)
            self._on_text(text)

    def _add_to_call(self, piece: Any) -> None:
        index, given, function = piece.get("index"), piece.get("id") or "", piece.get("function") or {}
        call = self._at_index.get(index)
        if call is None or (given and given != call.id and function.get("name")):  # some number every call 0
            call = self._at_index[index] = _Call(str(given))
            self._calls.append(call)
        call.name = call.name or str(function.get("name") or "")
        if arguments := function.get("arguments"):
            call.arguments.append(arguments if isinstance(arguments, str) else json.dumps(arguments))
            self._characters += len(call.arguments[-1])
