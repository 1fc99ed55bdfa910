"""What a session does with each request from a gateway."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import msgspec

from tenure.actor.ledger import Channel
from tenure.actor.receipts import fingerprint, read_receipt, receipt_key
from tenure.signatures import canonical
from tenure_protocol import link
from tenure_protocol.errors import Rejected
from tenure_protocol.link import SERVER, Answer, User

if TYPE_CHECKING:
    from tenure.actor.actor import Actor

DELETE = "$delete"  # what `authorize` is asked before a session is erased


def act(actor: "Actor", request: link.Act, kept: bytes | None = None) -> Answer:
    """`kept` is the stored receipt of an Idempotency-Key, which may be older than the session's memory."""
    ledger = actor.ledger
    key = receipt_key(request.user.id, request.id)
    body = fingerprint(request.name, canonical(request.args, actor.services.settings.max_nesting - 1))
    if receipt := ledger.receipts.get(key) or kept:
        return Answer(request.ticket, *read_receipt(receipt, body))
    if request.seen is not None and request.seen < ledger.receipts.forgotten and not request.keep:
        raise Rejected("unknown_outcome", "This action is too old to tell whether it was applied. Check the state.")
    if request.user.access == "read":
        raise Rejected("forbidden", "This token may only read.")
    authorize(actor, request.user, request.name)
    result = ledger.perform(request, key, body, _handler(actor, request))
    return Answer(request.ticket, ledger.seq, result)


def join(actor: "Actor", channel: Channel, request: link.Join) -> Answer:
    authorize(actor, request.user, None)
    actor.members.join(channel, request.client, request.user)
    return Answer(request.ticket, actor.ledger.seq, b"%d" % actor.ledger.document.size)


def read(actor: "Actor", channel: Channel, request: link.Read) -> Answer | None:
    """None if the answer may be large, and goes by itself once all that it shows is stored."""
    authorize(actor, request.user, None)
    ledger = actor.ledger
    if request.what == "head":
        return Answer(request.ticket, ledger.seq, b"")
    if request.what == "state":
        state = msgspec.json.encode(ledger.document.public)
        ledger.once_stored(partial(channel.reply, Answer(request.ticket, ledger.seq, state)))
        return None
    if request.what == "inspect":
        return Answer(request.ticket, ledger.seq, msgspec.json.encode(_inspection(actor)))
    job = ledger.document.public["jobs"].get(request.job)
    status = None if job is None else msgspec.json.encode(job)
    ledger.once_stored(partial(actor.host.look_up, channel, request, ledger.seq, status))
    return None


def erase(actor: "Actor", channel: Channel, request: link.Erase) -> None:
    authorize(actor, request.user, DELETE)
    actor.ledger.once_stored(partial(actor.host.erase, channel, request.ticket))


def authorize(actor: "Actor", user: User, action: str | None) -> None:
    if not actor.kind.authorizes or user.id in (SERVER.id, link.OPERATOR.id):
        return
    with actor.ledger.reading(user):
        if not actor.session.authorize(action):
            raise Rejected("forbidden", f"You may not {f'send {action!r} to' if action else 'see'} this session.")


def _handler(actor: "Actor", request: link.Act) -> Callable[[], object]:
    if request.name == link.EVENT:
        return partial(actor.assistant.tell, **msgspec.json.decode(request.args))
    if request.name == link.STOP:
        return actor.assistant.stop
    if request.name == link.CANCEL_JOB:
        return partial(actor.jobs.api.cancel, **msgspec.json.decode(request.args))
    action = actor.kind.action(request.name)
    if action.server_only and request.user.access != "admin":
        raise Rejected("forbidden", f"Only the server may send {action.name!r}.")
    return action.bind(actor.session, request.args)


def _inspection(actor: "Actor") -> dict[str, Any]:
    """For the operator. Like every other read, it leaves out the application's private state."""
    members, document = actor.members, actor.ledger.document
    return {
        "size": document.size,
        "members": [
            {"client": client, "user": user.id, "name": user.name, "access": user.access}
            for client, (_, user) in members.clients.items()
        ],
        "timers": {
            name: {"at": timer["at"], "every": timer["every"]} for name, timer in document.hidden["timers"].items()
        },
        "steps": {job: list(run["steps"]) for job, run in document.hidden["jobs"]["runs"].items()},
    }
