"""A gateway's copy of who is present in a session."""

import asyncio
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from tenure_gateway.frames import text_frame
from tenure_protocol import wire
from tenure_protocol.link import Attendee

if TYPE_CHECKING:
    from tenure_gateway.feed import Feed

# A new owner learns who is there from each gateway. Until then nobody is shown to leave.
DOUBT = 3.0


class Roster:
    def __init__(self, feed: "Feed") -> None:
        self._feed = feed
        self.clients: dict[str, Attendee] = {}
        self._doubted: set[str] = set()
        self._alarm: asyncio.TimerHandle | None = None

    def update(self, changes: Mapping[str, Attendee | None]) -> None:
        self._doubted.difference_update(changes)
        changed = [client for client, attendee in changes.items() if self.clients.get(client) != attendee]
        if not changed:
            return
        for client in changed:
            if (attendee := changes[client]) is None:
                del self.clients[client]
            else:
                self.clients[client] = attendee
        frame = self.frame(changed)
        for connection in list(self._feed.live):
            connection.show_presence(frame)
        for connection in self._feed.behind:
            connection.miss_presence(changed)

    def frame(self, clients: Iterable[str]) -> bytes:
        return text_frame(wire.presence({client: self.clients.get(client) for client in clients}))

    def doubt(self) -> None:
        self.close()
        if self.clients:
            self._doubted = set(self.clients)
            self._alarm = asyncio.get_running_loop().call_later(DOUBT, self._drop_doubted)

    def close(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()

    def _drop_doubted(self) -> None:
        self.update(dict.fromkeys(self._doubted))
