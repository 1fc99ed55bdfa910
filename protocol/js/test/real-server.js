// The client against a real server, which tests/browser/test_with_tokens.py starts and describes in SERVER.
import assert from "node:assert/strict";
import { createHmac, randomUUID } from "node:crypto";
import { test } from "node:test";

import { WebSocket } from "ws";

import { Client } from "../client.js";

const { url, secret } = JSON.parse(process.env.SERVER);
const newSession = () => `workspace/${randomUUID()}`;
const range = (length) => Array.from({ length }, (_, n) => n);

function mint(user, seconds = 600) {
  const claims = { sub: user, sessions: ["*"], access: "write", exp: Math.ceil(Date.now() / 1000) + seconds };
  const parts = [{ alg: "HS256", typ: "JWT" }, claims].map((part) =>
    Buffer.from(JSON.stringify(part)).toString("base64url"),
  );
  return `${parts.join(".")}.${createHmac("sha256", secret).update(parts.join(".")).digest("base64url")}`;
}

function connect(t, session, options = {}) {
  const sockets = [];
  class Watched extends WebSocket {
    constructor(...args) {
      super(...args);
      sockets.push(this);
    }
  }
  const client = new Client(url, session, { WebSocket: Watched, token: mint("ada"), ...options });
  t.after(() => client.close());
  return { client, sockets };
}

test("actions apply once and in order through cut connections", async (t) => {
  const session = newSession();
  const { client, sockets } = connect(t, session);
  client.onDiff(({ seq }) => [20, 560].includes(seq) && sockets.at(-1).terminate());
  const results = await Promise.all(range(580).map((n) => client.act("put_file", { path: "f", text: `${n}` })));
  assert.deepEqual(
    results.map(({ version }) => version - 1),
    range(580),
  );
  assert.ok(sockets.length > 1);
  assert.deepEqual(client.state, await connect(t, session).client.until());
});

test("a state far above the message limit is joined, and awkward keys and text arrive exactly", async (t) => {
  const session = newSession();
  const { client } = connect(t, session);
  const entries = [
    ["__proto__", { a: 1 }],
    ["a/b~0", "\0\u2028😀"],
    ["", null],
    ...range(20).map((n) => [`k${n}`, "x".repeat(250_000)]),
  ];
  await Promise.all(entries.map(([key, value]) => client.act("set", { key, value })));
  assert.deepEqual(Object.entries(client.state.app.values), entries);
  assert.deepEqual(await connect(t, session).client.until(), client.state);
});

test("a message over the server's limit is refused once, and those around it apply", async (t) => {
  const { client } = connect(t, newSession());
  const big = "x".repeat(400_000);
  const outcomes = await Promise.allSettled([1, big, 3].map((value, n) => client.act("set", { key: `k${n}`, value })));
  assert.deepEqual(
    outcomes.map(({ reason }) => reason?.code),
    [undefined, "too_large", undefined],
  );

  client.setPresence({ big }); // it has no id, so the server can only close the socket
  await client.act("set", { key: "after", value: 4 });
  assert.deepEqual(client.state.app.values, { k0: 1, k2: 3, after: 4 });
});

test("every action is either applied or reported as rate limited", async (t) => {
  const { client, sockets } = connect(t, newSession());
  const outcomes = await Promise.allSettled(range(1000).map((n) => client.act("set", { key: `k${n}`, value: n })));
  const applied = range(1000).filter((n) => outcomes[n].status === "fulfilled");
  assert.deepEqual(Object.values(client.state.app.values), applied);
  assert.deepEqual([...new Set(outcomes.flatMap(({ reason }) => reason?.code ?? []))], ["rate_limited"]);
  assert.equal(sockets.length, 1);
});

test("the server accepts a renewed token on the open socket", async (t) => {
  // The client's clock says that the first token is about to expire, so the test need not race the server's.
  const start = Date.now();
  const tokens = [mint("ada", 591), mint("ada", 6000)];
  const late = start + 590_000;
  t.mock.method(Date, "now", () => late);
  const { client, sockets } = connect(t, newSession(), { token: () => (tokens.length > 1 ? tokens.shift() : tokens[0]) });
  await Promise.resolve(); // the socket is made once the token function has answered
  const renewed = await new Promise((resolve) => {
    sockets[0].on("message", (data) => JSON.parse(data).type === "authenticated" && resolve(true));
    sockets[0].on("close", () => resolve(false));
  });
  assert.ok(renewed);
});

test("a refused token ends the client with the server's reason", async (t) => {
  const { client, sockets } = connect(t, newSession(), { token: "not-a-token" });
  await assert.rejects(client.until(), { code: "unauthorized" });
  assert.deepEqual([client.status, sockets.length], ["closed", 1]);
});
