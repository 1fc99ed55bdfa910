// The load generator. Reads a command per line, answers each with a line, and ends at the first broken promise.

import { writeSync } from "node:fs";
import { createInterface } from "node:readline";

import { Crowd } from "./crowd.js";

function fail(why) {
  writeSync(2, why);
  process.exit(1);
}

const crowd = new Crowd(fail);
try {
  for await (const line of createInterface({ input: process.stdin })) {
    const { command, ...options } = JSON.parse(line);
    writeSync(1, `${JSON.stringify((await crowd[command](options)) ?? null)}\n`);
  }
} catch (error) {
  fail(error.message);
}
process.exit(0);
