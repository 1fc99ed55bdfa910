from tenure_protocol import Client
from tests.support.model_server import ModelServer
from tests.support.refusals import refused


async def test_a_server_summarizes_a_text_a_file_and_a_page_on_an_allowed_host(cluster, site, other_site):
    page = site.add("<script>hidden()</script><p>Café page".encode("cp1252"), content_type="text/html; charset=latin1")
    with ModelServer(lambda call: "[" + call.turns[0][1].partition("\n\n")[2].strip() + "]") as api:
        machine = await cluster.start(fetch_hosts=[site.host], **api.flags())
        async with Client(machine.url, "workspace/demo") as client:
            await client.act("put_file", path="a.txt", text="A file")
            await client.act("summarize", job="text", text="First part. Second part.", chunk_chars=14)
            await client.act("summarize", job="file", path="a.txt")
            await client.act("summarize", job="page", url=page)
            await client.act("summarize", job="moved", url=site.add(status=302, location=other_site.add(b"No")))
            with refused("forbidden"):
                await client.act("summarize", job="other", url=other_site.add(b"No"))
            await client.until(lambda state: all(job["status"] != "running" for job in state["jobs"].values()))

    assert {id: job["result"] or job["error"]["code"] for id, job in client.state["jobs"].items()} == {
        "text": "[[First part.]\n\n[Second part.]]",
        "file": "[[A file]]",
        "page": "[[Café page]]",
        "moved": "forbidden",
    }
    assert len(api.calls) == 7 and other_site.asked == []
