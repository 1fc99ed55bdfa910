// A thread that wakes the generator at each arrival. Node's own timers are up to a millisecond late, which would
// be counted as the server's latency.

import { parentPort } from "node:worker_threads";

const never = new Int32Array(new SharedArrayBuffer(4));

parentPort.once("message", ({ began, interval }) => {
  for (;;) {
    const elapsed = Number(process.hrtime.bigint() - began) / 1e6;
    Atomics.wait(never, 0, 0, interval - (elapsed % interval));
    parentPort.postMessage(0);
  }
});
parentPort.postMessage("ready");
