"""A room server on websockets, uvloop and an asyncpg pool, with one commit per action. Prints its port."""

import asyncio
import sys
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import asyncpg
import msgspec
import uvloop
from websockets.asyncio.server import ServerConnection, broadcast, serve
from websockets.exceptions import ConnectionClosed

POOL = 20  # commits of different rooms that overlap share one flush


@dataclass
class Room:
    log: str = field(default_factory=lambda: uuid.uuid4().hex)
    seq: int = 0
    values: dict[str, Any] = field(default_factory=dict)
    sockets: set[ServerConnection] = field(default_factory=set)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


def text(**message: object) -> str:
    return msgspec.json.encode(message).decode()


async def main(database_url: str) -> None:
    pool = await asyncpg.create_pool(database_url, min_size=POOL, max_size=POOL)
    await pool.execute("CREATE TABLE log (room text, seq bigint, diff text, PRIMARY KEY (room, seq))")
    rooms: dict[str, Room] = {}

    async def attend(socket: ServerConnection) -> None:
        assert socket.request is not None
        room = rooms.setdefault(socket.request.path, Room())
        room.sockets.add(socket)
        try:
            with suppress(ConnectionClosed):
                await socket.send(text(type="sync", log=room.log, seq=room.seq, state={"app": {"values": room.values}}))
                async for data in socket:
                    action = msgspec.json.decode(data)
                    seq = await apply(room, action["id"], **action["args"])
                    await socket.send(text(type="ack", id=action["id"], seq=seq, result=None))
        finally:
            room.sockets.remove(socket)

    async def apply(room: Room, id: str, key: str, value: object) -> int:
        async with room.turn:
            seq = room.seq + 1
            patch = [{"op": "add", "path": f"/app/values/{key}", "value": value}]
            diff = text(type="diff", seq=seq, patch=patch, by="anonymous", act=id)
            await pool.execute("INSERT INTO log VALUES ($1, $2, $3)", room.log, seq, diff)
            room.seq, room.values[key] = seq, value
            broadcast(room.sockets, diff)
            return seq

    async with serve(attend, "127.0.0.1", 0, compression=None, backlog=4096) as server:
        print(next(iter(server.sockets)).getsockname()[1], flush=True)
        await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(main(sys.argv[1]))
