// A socket whose other end is the test, with time moved by hand.
import { Client } from "../client.js";

export const settle = () => new Promise((resolve) => setImmediate(resolve));

export function open(t, options = {}) {
  t.mock.timers.enable({ apis: ["setTimeout"] });
  const sockets = [];

  class Socket {
    readyState = 1;
    sent = [];

    constructor(url) {
      this.url = new URL(url);
      this.query = Object.fromEntries(this.url.searchParams);
      sockets.push(this);
    }

    get acts() {
      return this.sent.filter((message) => message.type === "act");
    }

    send(text) {
      this.sent.push(JSON.parse(text));
    }

    close() {
      this.readyState = 3;
    }

    say(type, fields) {
      this.onmessage({ data: JSON.stringify({ type, ...fields }) });
    }

    drop(code = 1006) {
      this.close();
      this.onclose({ code, reason: "" });
    }
  }

  const client = new Client("https://example.test/base/", "board/b1", { WebSocket: Socket, ...options });
  t.after(() => client.close());

  /** Lets time pass until the client opens another socket. */
  async function next() {
    const known = sockets.length;
    for (let waited = 0; waited <= 60_000; waited += 50) {
      await Promise.resolve();
      if (sockets.length > known) return Object.assign(sockets.at(-1), { waited });
      t.mock.timers.tick(50);
    }
    return null;
  }

  return { client, sockets, next };
}

export function joined(t, state = {}, options = {}) {
  const opened = open(t, options);
  const [socket] = opened.sockets;
  socket.say("sync", { log: "L", seq: 1, state });
  return { ...opened, socket };
}
