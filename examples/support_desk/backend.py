"""The shop's own backend. It gives customers tokens, and passes the payment provider's webhooks to their tickets."""

import os
import secrets
from typing import Annotated

import httpx2
from fastapi import Depends, FastAPI, HTTPException, Request
from fastapi.security import HTTPBasic, HTTPBasicCredentials
from standardwebhooks.webhooks import Webhook, WebhookVerificationError

from tenure_protocol import mint_token

PASSWORDS = {"ada": "demo", "bob": "demo"}  # stands in for the shop's accounts

api = FastAPI()


def signed_in(login: Annotated[HTTPBasicCredentials, Depends(HTTPBasic())]) -> str:
    password = PASSWORDS.get(login.username)
    if password is None or not secrets.compare_digest(password.encode(), login.password.encode()):
        raise HTTPException(401)
    return login.username


@api.post("/token")
def token(customer: Annotated[str, Depends(signed_in)]) -> dict[str, str]:
    session = f"ticket/{customer}"
    minted = mint_token(os.environ["TENURE_JWT_SECRET"], customer, sessions=[session], expires_in=600)
    return {"session": session, "token": minted}


@api.post("/payments", status_code=202)
async def payment(request: Request) -> None:
    try:
        event = Webhook(os.environ["PAYMENTS_SECRET"]).verify(await request.body(), dict(request.headers))
    except (WebhookVerificationError, ValueError):
        raise HTTPException(401) from None
    if event.get("customer") not in PASSWORDS:
        raise HTTPException(404)
    session = f"ticket/{event['customer']}"
    # Only admin access may speak for the system, so a customer cannot forge a refund.
    admin = mint_token(os.environ["TENURE_JWT_SECRET"], "payments", sessions=[session], access="admin", expires_in=60)
    # The provider retries until it gets a 2xx. Its message id makes every retry after the first a no-op.
    headers = {"Authorization": f"Bearer {admin}", "Idempotency-Key": request.headers["webhook-id"]}
    async with httpx2.AsyncClient(base_url=os.environ.get("TENURE_URL", "http://127.0.0.1:8700")) as tenure:
        (await tenure.post(f"/v1/sessions/{session}/events", json=event, headers=headers)).raise_for_status()
