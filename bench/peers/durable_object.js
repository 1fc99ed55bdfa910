// A room as a SQLite-backed Durable Object. The runtime's output gate holds each send until the insert is stored.

import { DurableObject } from "cloudflare:workers";

export class Room extends DurableObject {
  constructor(ctx, env) {
    super(ctx, env);
    this.sql = ctx.storage.sql;
    this.sql.exec("CREATE TABLE IF NOT EXISTS log (seq INTEGER PRIMARY KEY, key TEXT, value TEXT)");
    this.seq = 0;
    this.values = new Map();
    for (const { seq, key, value } of this.sql.exec("SELECT * FROM log ORDER BY seq")) {
      this.seq = seq;
      this.values.set(key, JSON.parse(value));
    }
  }

  fetch() {
    const [client, socket] = Object.values(new WebSocketPair());
    const state = { app: { values: Object.fromEntries(this.values) } };
    this.ctx.acceptWebSocket(socket);
    socket.send(JSON.stringify({ type: "sync", log: this.ctx.id.toString(), seq: this.seq, state }));
    return new Response(null, { status: 101, webSocket: client });
  }

  webSocketMessage(socket, data) {
    const { id, args } = JSON.parse(data);
    const seq = ++this.seq;
    this.sql.exec("INSERT INTO log VALUES (?, ?, ?)", seq, args.key, JSON.stringify(args.value));
    this.values.set(args.key, args.value);
    const patch = [{ op: "add", path: `/app/values/${args.key}`, value: args.value }];
    const diff = JSON.stringify({ type: "diff", seq, patch, by: "anonymous", act: id });
    for (const member of this.ctx.getWebSockets()) member.send(diff);
    socket.send(JSON.stringify({ type: "ack", id, seq, result: null }));
  }

  webSocketClose() {}

  webSocketError() {}
}

export default {
  fetch: (request, env) => env.ROOMS.getByName(new URL(request.url).pathname).fetch(request),
};
