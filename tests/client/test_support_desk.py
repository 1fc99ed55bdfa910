"""The support desk example, whole: its backend, its scene and a real server."""

import base64
from pathlib import Path

import httpx2

from examples.support_desk import backend, desk, scene

SECRET = "a secret of at least thirty-two bytes"


async def test_the_scene_ends_in_one_reply_that_saw_the_repeated_webhook_once(cluster, monkeypatch, capsys):
    server = await cluster.start(Path(desk.__file__).read_text(), jwt_secret=SECRET, debounce=0.1)  # noqa: ASYNC240
    monkeypatch.setenv("TENURE_URL", server.url)
    monkeypatch.setenv("TENURE_JWT_SECRET", SECRET)
    monkeypatch.setenv("PAYMENTS_SECRET", base64.b64encode(b"the provider's secret").decode())
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    async with httpx2.AsyncClient(transport=httpx2.ASGITransport(backend.api), base_url="http://backend") as http:
        assert (await http.post("/token", auth=("ada", "wrong"))).status_code == 401
        assert (await http.post("/payments", json={"customer": "ada"})).status_code == 401
        await scene.play(http)
    printed = capsys.readouterr().out
    assert printed.count("\nevent: ") == printed.count("\nassistant: ") == 1
    assert "refund.sent" in printed.partition("\nassistant: ")[2]
