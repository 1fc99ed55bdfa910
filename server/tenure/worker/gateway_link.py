"""A worker's end of its link to one gateway."""

from typing import TYPE_CHECKING

import msgspec

from tenure.worker.resident import Resident
from tenure_protocol import link
from tenure_protocol.errors import Rejected
from tenure_protocol.link import ToGateway, ToWorker
from tenure_protocol.link_socket import LinkSocket

if TYPE_CHECKING:
    from tenure.worker.worker import Worker

_decode = msgspec.msgpack.Decoder(list[ToWorker]).decode


class GatewayChannel:
    __slots__ = ("_link", "number", "resident", "send")

    def __init__(self, gateway: "GatewayLink", number: int, resident: Resident) -> None:
        self._link = gateway
        self.number = number
        self.resident = resident
        self.send = gateway.send

    def close(self, farewell: ToGateway) -> None:
        del self._link.channels[self.number]
        self.send(farewell)


class GatewayLink(LinkSocket[ToWorker, ToGateway]):
    def __init__(self, worker: "Worker", secret: str) -> None:
        super().__init__("worker", worker.launch.id, secret, _decode)
        self._host = worker
        self.channels: dict[int, GatewayChannel] = {}

    def opened(self) -> None:
        self._host.links.add(self)

    def closed(self) -> None:
        self._host.links.discard(self)
        channels, self.channels = self.channels, {}
        for channel in channels.values():
            channel.resident.detach(channel)

    def received(self, messages: list[ToWorker]) -> None:
        for message in messages:
            if isinstance(message, link.Act):
                if (channel := self.channels.get(message.channel)) is None:
                    continue
                if message.keep:
                    self._host.tasks.spawn(channel.resident.post_keyed(channel, message))
                else:
                    channel.resident.post(channel, message)
            elif isinstance(message, link.Attach):
                self._attach(message)
            elif isinstance(message, link.Describe):
                self.send(link.Description(message.channel, self._host.schema))
            elif isinstance(message, link.Detach):
                if channel := self.channels.pop(message.channel, None):
                    channel.resident.detach(channel)
            elif channel := self.channels.get(message.channel):
                channel.resident.post(channel, message)

    def _attach(self, request: link.Attach) -> None:
        try:
            resident = self._host.admit(request.key, create=request.create)
        except Rejected as refusal:
            return self.send(link.Refused(request.channel, refusal.code, refusal.message))
        channel = self.channels[request.channel] = GatewayChannel(self, request.channel, resident)
        resident.attach(channel)
