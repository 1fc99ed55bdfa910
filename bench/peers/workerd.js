// Runs durable_object.js on local workerd, with its databases in the folder given. Prints its port.

import { readFileSync } from "node:fs";

import { Miniflare } from "miniflare";

const runtime = new Miniflare({
  cf: false, // or it would fetch request metadata from the network
  host: "127.0.0.1",
  port: 0,
  modules: true,
  script: readFileSync(new URL("durable_object.js", import.meta.url), "utf8"),
  compatibilityDate: "2026-04-01",
  durableObjects: { ROOMS: { className: "Room", useSQLite: true } },
  durableObjectsPersist: process.argv[2],
  // Straight to the worker, so that miniflare's own routing worker is not measured.
  unsafeDirectSockets: [{ host: "127.0.0.1", port: 0 }],
});

console.log((await runtime.unsafeGetDirectURL()).port);
