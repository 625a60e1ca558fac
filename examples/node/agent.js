// An agent's link to NATS: node agent.js NAME FILE. What it does with a record is in branches.js.
import { randomUUID } from "node:crypto";
import { setTimeout as pause } from "node:timers/promises";
import { jetstream } from "@nats-io/jetstream";
import { headers } from "@nats-io/transport-node";
import { Branches, operations } from "./branches.js";
import { connectToNATS, namespace } from "./connect.js";
import { Store } from "./store.js";

const [name, file] = process.argv.slice(2);
if (!file) {
  console.error("usage: node agent.js NAME FILE");
  process.exit(2);
}

// A UUIDv7, so that a later start sorts after an earlier one.
const time = Date.now().toString(16).padStart(12, "0");
const replica = `${time.slice(0, 8)}-${time.slice(8)}-7${randomUUID().slice(15)}`;

const branches = new Branches(new Store(file));
const nats = await connectToNATS(`node agent ${name}`);
const js = jetstream(nats);
const announcements = `${namespace}.announce.${name}`;
const warn = (error) => console.error(error.message);

function announcement(leaving = false) {
  const declaration = { name, resource: "file", can_prepare: true, operations };
  return JSON.stringify({ version: 1, replica, declaration, seen: branches.sightings(), leaving });
}

// A frame that is lost needs no retry: whatever it answers is asked again.
function send(records) {
  for (const shard of new Set(records.map((record) => record.shard))) {
    const frame = records.filter((record) => record.shard === shard).map((record) => `${JSON.stringify({ ...record, replica })}\n`);
    const version = headers();
    version.set("Syncpoint-Version", "1");
    js.publish(`${namespace}.agent.${name}.out.${shard}`, frame.join(""), { headers: version }).catch(warn);
  }
}

function parse(message) {
  const lines = message.string().split("\n").filter((line) => line.trim());
  return lines.flatMap((line) => {
    try {
      const record = JSON.parse(line);
      if (message.headers?.get("Syncpoint-Version") === "1" && record.kind && record.journal && record.attempt) return [record];
    } catch {
      // It is set aside like any other record that cannot be used.
    }
    nats.publish(`${namespace}.unreadable.${name}`, line);
    return [];
  });
}

// A coordinator answers an announcement once it has made the stream and the consumers.
async function register() {
  const { error } = (await nats.request(announcements, announcement(), { timeout: 2000 })).json();
  if (error) throw new Error(error.message);
}

async function* frames(consumerName) {
  for (; ; await pause(500)) {
    try {
      await register();
      const consumer = await js.consumers.get(`${namespace}~agent~${name}`, consumerName);
      console.error(`reading ${consumerName}`);
      for (;;) yield* await consumer.fetch({ max_messages: 60, expires: 5000 });
    } catch (error) {
      warn(error);
    }
  }
}

async function read(consumerName) {
  for await (const message of frames(consumerName)) {
    send(parse(message).map((record) => branches.receive(record)).filter(Boolean));
    message.ack();
  }
}

function heartbeat() {
  nats.publish(announcements, announcement());
  send(branches.overdue());
}

nats.subscribe(`${namespace}.rollcall`, { callback: heartbeat });
setInterval(heartbeat, 1000);
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, async () => {
    nats.publish(announcements, announcement(true));
    await Promise.race([nats.flush().catch(warn), pause(1000)]);
    process.exit(0);
  });
}
await Promise.all([read("in"), read(`replica-${replica}`)]);
