// An initiator: runs the transaction that is JSON on standard input, and prints its result.
import { randomUUID } from "node:crypto";
import { json } from "node:stream/consumers";
import { setTimeout as pause } from "node:timers/promises";
import { connectToNATS, namespace } from "./connect.js";

const patience = 120_000;
const statuses = { committed: 0, completed: 0, rolled_back: 1, compensated: 1, damaged: 4 };

function shardOf(id, shards) {
  let hash = 0x811c9dc5;
  for (const byte of Buffer.from(id)) hash = Math.imul(hash ^ byte, 0x01000193) >>> 0;
  return hash % shards;
}

// Every verb is safe to repeat, and the answer to a submit comes only when there is an outcome.
async function ask(nats, shard, request) {
  const body = JSON.stringify({ version: 1, ref: randomUUID(), ...request });
  for (const deadline = Date.now() + patience; ; await pause(100)) {
    try {
      return (await nats.request(`${namespace}.request.${shard}`, body, { timeout: 2000 })).json();
    } catch (error) {
      if (Date.now() > deadline || /permissions violation/i.test(error.message)) throw error;
    }
  }
}

async function submit(transaction) {
  const nats = await connectToNATS("node initiator");
  try {
    const { info } = await ask(nats, 0, { verb: "info" });
    return await ask(nats, shardOf(transaction.id, info.shards), { verb: "submit", transaction, traceparent: process.env.TRACEPARENT });
  } finally {
    await nats.close();
  }
}

const transaction = await json(process.stdin);
transaction.id ||= randomUUID();
try {
  const { result, error } = await submit(transaction);
  console.log(JSON.stringify(result ?? { id: transaction.id, error }));
  process.exitCode = error ? (["busy", "unavailable", "unknown"].includes(error.code) ? 3 : 2) : (statuses[result.outcome] ?? 3);
} catch (error) {
  console.error(`the outcome of ${transaction.id} is unknown, so submit it again: ${error.message}`);
  process.exitCode = 3;
}
