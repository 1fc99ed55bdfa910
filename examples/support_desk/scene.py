"""Plays a customer who asks about a refund, and a payment provider that reports it in the middle of the answer."""

import asyncio
import json
import os
import uuid
from datetime import UTC, datetime

import httpx2
from standardwebhooks.webhooks import Webhook

from tenure_protocol import Client


async def play(backend: httpx2.AsyncClient) -> None:
    async def token() -> str:
        answer = await backend.post("/token", auth=("ada", "demo"))
        return str(answer.raise_for_status().json()["token"])

    async with Client(os.environ.get("TENURE_URL", "http://127.0.0.1:8700"), "ticket/ada", token) as ada:
        await ada.act("say", text="Where is my refund?")
        draft = await ada.until(lambda state: (state["assistant"]["draft"] or {}).get("chunks"))
        print("The assistant began:", "".join(draft))

        id, now = f"msg_{uuid.uuid4().hex}", datetime.now(UTC)
        body = json.dumps({"customer": "ada", "type": "refund.sent", "amount": "19.00 EUR"})
        signature = Webhook(os.environ["PAYMENTS_SECRET"]).sign(id, now, body)
        headers = {"webhook-id": id, "webhook-timestamp": str(int(now.timestamp())), "webhook-signature": signature}
        clock = ada.state["assistant"]["clock"]
        for _ in range(2):  # as a provider does when it misses the answer
            (await backend.post("/payments", content=body, headers=headers)).raise_for_status()

        await ada.until(lambda state: state["assistant"]["clock"] > clock and state["assistant"]["phase"] == "idle")
        for message in ada.state["assistant"]["messages"]:
            print(f"{message['role']}: {message['text']}")


async def main() -> None:
    async with httpx2.AsyncClient(base_url="http://127.0.0.1:8000") as backend:
        await play(backend)


if __name__ == "__main__":
    asyncio.run(main())
