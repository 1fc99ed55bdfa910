"""Text and JSON as people's tools really produce them."""

import asyncio
import json

import pytest

from tests.support.model_server import ModelServer
from tests.support.stock import Copy, fresh, join, open_stream, request

TEXTS = [
    "nul \0 inside",
    "line \u2028 paragraph \u2029 next \x85 end",
    "👩‍👩‍👧 🇯🇵 \U0010ffff",
    "\u202bברכה תמה\u202c مرحبا \u200f",
    "\ufeffmark, e\u0301 and é, \ufffe",
    "two\r\n\r\ndata: lines\r",
    ' "quoted" \\u0000 ~0/~1 ',
]
VALUE = "Zoë’s €5"  # noqa: RUF001
BODY = json.dumps({"name": "set", "args": {"key": "k", "value": VALUE}}, ensure_ascii=False, indent=2)
JSON, FORM = "application/json", "application/x-www-form-urlencoded"


@pytest.fixture(scope="module")
def server(serve):
    return serve(debounce=3600)


async def post(server, path, body, label=JSON):
    return await request("POST", server.session_url(f"workspace/{path}"), content=body, headers={"Content-Type": label})


@pytest.mark.parametrize(
    ("encoding", "mark", "label"),
    [
        *((encoding, mark, JSON) for encoding in ("utf-8", "utf-16-le", "utf-16-be") for mark in ("", "\ufeff")),
        ("utf-32", "", JSON),
        ("utf-8", "", FORM),
        ("utf-8", "", ""),
        ("utf-8", "", "text/plain; charset=ISO-8859-1"),
        ("cp1252", "", f"{JSON}; charset=windows-1252"),
    ],
)
async def test_a_body_reads_the_same_however_it_was_saved_or_labelled(server, encoding, mark, label):
    body = (mark + BODY + "\n").replace("\n", "\r\n").encode(encoding)
    await request("DELETE", server.session_url("workspace/saved"))
    assert (await post(server, "saved/actions", body, label)).status_code == 200
    assert (await post(server, "saved/events", body, label)).status_code == 202
    state = (await fresh(server, "workspace/saved"))["state"]
    assert state["app"]["values"] == {"k": VALUE}
    assert json.loads(state["assistant"]["messages"][0]["text"]) == json.loads(BODY)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (BODY.encode("cp1252"), "Save it as UTF-8"),
        (BODY.encode("utf-16")[:-1], "UTF-16"),
        (b"", "empty"),
        (b"\xef\xbb\xbf\r\n", "empty"),
        (b"'{name:set}'", "double quotes"),
        (b"{name:set}", "double quotes"),
        (b'{\\"name\\":\\"set\\"}', "double quotes"),
        (b'// A note\n{"name":"set"}', "comments"),
        (b'```json\n{"name":"set"}\n```', "code fences"),
        (b"name=set&key=k", "form"),
        (b'{"name":"set",}', "trailing comma"),
        (b'{"name":"set"}\n{"name":"set"}', "trailing characters"),
    ],
    ids=lambda value: ascii(value)[:20],
)
async def test_a_body_that_cannot_be_read_is_refused_with_its_cause(server, body, cause):
    for route in ("actions", "events"):
        response = await post(server, f"unread/{route}", body)
        assert (response.status_code, response.json()["code"]) == (400, "bad_message")
        assert cause in response.json()["message"]
    assert (await request("GET", server.session_url("workspace/unread"))).status_code == 404


async def exchange(server, head, body=b""):
    reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
    writer.write(head.encode() + b"\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))
    async with asyncio.timeout(30):
        answer = await reader.read()
    writer.close()
    return int(answer[9:12]), json.loads(answer.partition(b"\r\n\r\n")[2])


async def test_a_client_that_offers_http2_keeps_its_body(server):
    offer = "Connection: Upgrade, HTTP2-Settings, close\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk"
    head = f"POST /v1/sessions/workspace/offer/actions HTTP/1.1\r\n{offer}"
    assert await exchange(server, head, BODY.encode()) == (200, {"seq": 1, "result": None})


@pytest.mark.parametrize(
    "head",
    [
        "GET /v1/sessions/workspace/a%00b HTTP/1.1\r\nConnection: close",
        "GET /v1/sessions/workspace/a/log?after=-1 HTTP/1.1\r\nConnection: close",
        "GET /v1/sessions/workspace/a/ws HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: websocket",
        "GET /v1/sessions/workspace/a/ws?user=Zoë HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
        "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==",
        "CONNECT / HTTP/1.1",
        "hello",
    ],
    ids=lambda head: head[:40],
)
async def test_a_malformed_request_gets_an_error_in_the_usual_shape(server, head):
    status, error = await exchange(server, head)
    assert (status, error["code"]) == (400, "bad_message")


async def test_the_wrong_method_is_told_the_right_ones(server):
    response = await request("PUT", server.session_url("workspace/a"))
    assert (response.status_code, response.headers["allow"]) == (405, "DELETE, GET, HEAD")


async def test_text_survives_exactly_through_socket_stream_restart_and_the_next_model_call(server):
    key, user, values = "workspace/exact", "Zoë \u2028\0 שרה 😀", {text: text for text in TEXTS}
    url, streamed = server.session_url(key), Copy()

    def check(state):
        assert state["app"]["values"] == values
        assert [(said["by"], said["text"]) for said in state["assistant"]["messages"]] == [(user, t) for t in TEXTS]

    async with join(server, key, user=user) as client, open_stream(f"{url}/stream") as events:
        for text in TEXTS:
            message = {"type": "act", "id": text, "name": "set", "args": {"key": text, "value": text}}
            await client.websocket.send(json.dumps(message, ensure_ascii=False))
            assert (await client.receive(lambda message: "id" in message))["id"] == text
            await client.act("say", text=text)
        await client.act("stop")
        while streamed.seq != client.copy.seq:
            streamed.take((await anext(events))[1])
    check(client.copy.state)
    check(streamed.state)

    with ModelServer() as api:
        server.flags |= api.flags() | {"debounce": 0}
        api.script(TEXTS)
        await server.restart()
        async with join(server, key) as client, open_stream(f"{url}/stream") as events:
            check(client.copy.state)
            check((await anext(events))[1]["state"])
            await client.act("say", text="Well?")
            assistant = client.copy.state["assistant"]
            await client.receive(lambda _: assistant["messages"][-1]["role"] == "assistant")
        assert api.calls[0].events == [*TEXTS, "Well?"]
    paged = (await request("GET", f"{url}/messages")).json()["messages"]
    assert [said["text"] for said in paged] == [*TEXTS, "Well?", "".join(TEXTS)]
