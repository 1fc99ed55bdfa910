"""A client's WebSocket, once it has been let in."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING

import msgspec

from tenure_gateway import frames
from tenure_gateway.access import Grant, check_action_name
from tenure_gateway.connection import MISSED_BEATS, Connection
from tenure_gateway.frames import FrameError, FrameReader, close_frame, control_frame, text_frame
from tenure_gateway.rate import RateLimit
from tenure_protocol import link, wire
from tenure_protocol.errors import Close, Rejected
from tenure_protocol.link import Answer, Attendee
from tenure_protocol.values import BadValue, check_value

if TYPE_CHECKING:
    from tenure_gateway.gateway import Gateway

# With this much unanswered, the socket is not read, so the client waits and the gateway holds no more.
MAX_UNANSWERED = 4 * 1024 * 1024
ACTION_COST = MAX_UNANSWERED // 2048
MAX_HELD = 4096
LINGER = 10.0
BEHIND_A_TIMEOUT = b"timeout"  # in a ping, whose pong shows that the client has been told
REACTION = 1.0  # seconds from that pong until the program behind the socket knows too
PROTOCOL_ERROR = 1002


class Lingering(asyncio.Protocol):
    """After our close frame. Closing at once, with input unread, would reset the socket and lose that frame."""

    def __init__(self, transport: asyncio.Transport, last_words: bytes) -> None:
        self._alarm = asyncio.get_running_loop().call_later(LINGER, transport.abort)
        transport.set_protocol(self)
        transport.write(last_words)
        transport.write_eof()
        transport.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._alarm.cancel()


class ClientSocket(Connection, asyncio.Protocol):
    def __init__(self, gateway: "Gateway", key: str, grant: Grant, transport: asyncio.Transport) -> None:
        super().__init__(gateway, key, grant, transport)
        self.framing = frames.text_frames
        self._reader = FrameReader(gateway.settings.max_message)
        self._rate = RateLimit(gateway.settings)
        self._backlog: deque[tuple[int, bytes]] | None = None  # read while a token was being checked
        self._unanswered = 0
        self._timed_out, self._in_transit_until = "", 0.0
        self._reading = False
        self._silent_beats = 0
        self._last_words = b""
        self._missed_presence: set[str] | None = None  # None until it has been told who is there
        transport.set_protocol(self)
        transport.set_write_buffer_limits(high=gateway.settings.max_unsent)

    async def join(self, log: str | None, after: int | None) -> None:
        await super().join(log, after)
        self._regulate()  # nothing was read until now, so no action can get ahead of a refused join

    # Inbound.

    def data_received(self, data: bytes) -> None:
        self._silent_beats = 0
        try:
            self._handle(self._reader.read(data))
        except FrameError as error:
            self._hang_up(close_frame(PROTOCOL_ERROR, str(error)))

    def _handle(self, received: Iterable[tuple[int, bytes]]) -> None:
        now = time.monotonic()
        for opcode, payload in received:
            if self.ended:
                return
            if self._backlog is not None:
                self._backlog.append((opcode, payload))
            elif opcode == frames.TEXT:
                try:
                    self._rate.spend(now)
                    self._obey(wire.read_message(payload), now)
                except Rejected as refusal:
                    self._send(wire.error(wire.salvage_id(payload), refusal))
            else:
                self._handle_other(opcode, payload)
        self.route.pump()
        if self._unanswered > MAX_UNANSWERED or self.held:
            self._regulate()

    def _obey(self, message: wire.ClientMessage, now: float) -> None:
        if isinstance(message, wire.Act):
            check_action_name(message.name)
            if now < self._in_transit_until:
                if message.id != self._timed_out:
                    raise Rejected("unavailable", "An earlier action has just timed out. Send both again, in order.")
                self._in_transit_until = 0.0
            args = bytes(message.args)
            self._unanswered += ACTION_COST + len(args)
            self.route.ask(link.Act(0, 0, self.grant.user, message.id, message.name, args, message.seen), self, now)
        elif isinstance(message, wire.Presence):
            self._present(message.data)
        elif isinstance(message, wire.Ping):
            self._send(wire.PONG)
        else:
            self._backlog = deque()
            self._regulate()
            self.gateway.tasks.spawn(self._renew(message.token))

    def _handle_other(self, opcode: int, payload: bytes) -> None:
        limit = self.gateway.settings.max_message
        if opcode == frames.CLOSE:
            self._hang_up(control_frame(frames.CLOSE, payload[:2] if len(payload) > 1 else b""))
        elif opcode == frames.PING and self.unsent() < self.gateway.settings.max_unsent:
            self.write(control_frame(frames.PONG, payload))
        elif opcode == frames.PONG and payload == BEHIND_A_TIMEOUT and self._in_transit_until:
            self._in_transit_until = time.monotonic() + REACTION
        elif opcode == frames.BINARY:
            self._send(wire.error(wire.salvage_id(payload), Rejected("bad_message", "Send JSON in text frames.")))
        elif opcode == frames.TOO_LARGE:
            refusal = Rejected("too_large", f"A message may have {limit} bytes.")
            if id := wire.leading_id(payload):
                self._send(wire.error(id, refusal))
            else:  # the client could not tell which of its actions will never be answered
                self.end(Close.TOO_LARGE, refusal)

    def _present(self, data: dict[str, object] | None) -> None:
        settings = self.gateway.settings
        try:
            check_value(data, settings.max_nesting - 1)
        except BadValue as error:
            raise Rejected("bad_message", str(error)) from None
        encoded = None if data is None else msgspec.json.encode(data)
        if encoded is not None and len(encoded) > settings.max_presence:
            raise Rejected("too_large", f"Presence may have {settings.max_presence} bytes.")
        if self.presence is None and encoded is not None:
            self._send(wire.presence({self.id: Attendee(self.grant.user, encoded)}, you=self.id))
        self.presence = encoded
        self.route.present(self)

    async def _renew(self, token: str) -> None:
        try:
            grant = await self.gateway.gate.identify(token)
            grant.require(self.route.key, "read")
            if grant.user.id != self.grant.user.id:
                raise Rejected("forbidden", "That token is another user's. Open a new socket for it.")
        except Rejected as refusal:
            return self.refuse(refusal)
        if not self.ended:
            self.set_grant(grant)
            self._send(wire.AUTHENTICATED)
            backlog, self._backlog = self._backlog, None
            self._handle(backlog or ())
            self._regulate()

    def _regulate(self) -> None:
        wanted = self._backlog is None and self._unanswered <= MAX_UNANSWERED and len(self.held) <= MAX_HELD
        if wanted != self._reading and not self.ended:
            self._reading = wanted
            (self.transport.resume_reading if wanted else self.transport.pause_reading)()

    # Outbound.

    def answered(self, request: link.Request, answer: Answer) -> None:
        if not isinstance(request, link.Act):
            return super().answered(request, answer)
        self._unanswered -= ACTION_COST + len(request.args)
        frame = text_frame(
            wire.error(request.id, answer.refusal()) if answer.code else wire.ack(request.id, answer.seq, answer.body)
        )
        if answer.code == "unavailable" and self not in self.route.feed.live:
            self._write_out_of_turn(frame)
        else:
            if not self.held:
                self.route.feed.owed.append(self)
            self.held.append(frame)
        if not self._reading:
            self._regulate()

    def timed_out(self, action: str) -> None:
        """Whatever the client sends before it hears of this must not get ahead of its resend."""
        self._timed_out, self._in_transit_until = action, math.inf
        self._write_out_of_turn(control_frame(frames.PING, BEHIND_A_TIMEOUT))

    def _write_out_of_turn(self, frame: bytes) -> None:
        """For news of an outage, which may also be what keeps this socket from catching up. Never before its sync."""
        if self._missed_presence is None:
            self.held.append(frame)
        else:
            self.write(frame)

    def _send(self, message: bytes) -> None:
        if self in self.route.feed.live:
            self.write(text_frame(message))
        else:
            self.held.append(text_frame(message))

    def write(self, data: bytes) -> None:
        try:
            self.transport.write(data)
        except RuntimeError:  # it has closed, and connection_lost is on its way
            return

    def unsent(self) -> int:
        return 0 if self.transport.is_closing() else self.transport.get_write_buffer_size()

    def pause_writing(self) -> None:
        self.route.feed.fall_behind(self, congested=True)

    def caught_up(self) -> None:
        roster = self.route.roster
        missed = roster.clients.keys() if self._missed_presence is None else self._missed_presence
        if data := self.take_held() + (roster.frame(missed) if missed else b""):
            self.write(data)
        self._missed_presence = set()
        self._regulate()

    def show_presence(self, frame: bytes) -> None:
        self.write(frame)

    def miss_presence(self, clients: Iterable[str]) -> None:
        if self._missed_presence is not None:
            self._missed_presence.update(clients)

    def keep_alive(self) -> None:
        # An answer cannot be expected while our ping waits behind a backlog, or while we do not read.
        if self._reading and self in self.route.feed.live:
            self._silent_beats += 1
        if self._silent_beats > MISSED_BEATS:
            self.end(Close.SILENT)
        elif not self.unsent():
            self.write(control_frame(frames.PING))

    # The end.

    def say_goodbye(self, code: Close, refusal: Rejected | None) -> None:
        if not self.transport.is_closing():
            # Answers that are held for a reader who is behind would come before their diffs.
            held = self.take_held() if self in self.route.feed.live else b""
            Lingering(self.transport, held + (self._last_words or last_words(code, refusal)))

    def _hang_up(self, frame: bytes) -> None:
        self._last_words = frame
        self.end(Close.NORMAL)

    def connection_lost(self, exc: Exception | None) -> None:
        self.end(Close.NORMAL)


def last_words(code: Close, refusal: Rejected | None) -> bytes:
    if refusal is None:
        return close_frame(code, code.name.lower())
    return text_frame(wire.error(None, refusal)) + close_frame(code, refusal.code)
