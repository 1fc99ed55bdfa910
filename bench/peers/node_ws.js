// A room server on `ws` that stores nothing. Prints its port.

import { randomUUID } from "node:crypto";

import { WebSocketServer } from "ws";

const AS_TEXT = { binary: false };
const rooms = new Map();
const server = new WebSocketServer({ host: "127.0.0.1", port: 0, backlog: 4096, perMessageDeflate: false });

server.on("listening", () => console.log(server.address().port));
server.on("connection", (socket, { url }) => {
  if (!rooms.has(url)) rooms.set(url, { log: randomUUID(), seq: 0, values: new Map(), sockets: new Set() });
  const room = rooms.get(url);
  const state = { app: { values: Object.fromEntries(room.values) } };
  room.sockets.add(socket);
  socket.send(JSON.stringify({ type: "sync", log: room.log, seq: room.seq, state }));

  socket.on("message", (data) => {
    const { id, args } = JSON.parse(data);
    const seq = ++room.seq;
    room.values.set(args.key, args.value);
    const patch = [{ op: "add", path: `/app/values/${args.key}`, value: args.value }];
    const diff = Buffer.from(JSON.stringify({ type: "diff", seq, patch, by: "anonymous", act: id }));
    for (const member of room.sockets) member.send(diff, AS_TEXT);
    socket.send(JSON.stringify({ type: "ack", id, seq, result: null }));
  });
  socket.on("error", () => socket.terminate());
  socket.on("close", () => {
    room.sockets.delete(socket);
    if (!room.sockets.size) rooms.delete(url);
  });
});
