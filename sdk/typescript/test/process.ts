// The agent that `coord conform` asks for, as a process for the Go tests in test/typescript. With KILL_WHEN and KILL_AT it dies
// of SIGKILL before or after it sends a statement or frame that matches, having let KILL_SKIP of them pass.
import { connect } from "@nats-io/transport-node";
import pg from "pg";
import { postgresAgent, Refusal } from "syncpoint";
import { addTo, counterOperations, serveCounters } from "./counters.js";

const { NATS_URL, DATABASE_URL, NAMESPACE, KILL_WHEN, KILL_AT, KILL_SKIP } = process.env;
let toSkip = Number(KILL_SKIP ?? 0);

async function orDie<T>(text: string, send: () => Promise<T>): Promise<T> {
  const fatal = KILL_AT !== undefined && new RegExp(KILL_AT).test(text) && toSkip-- === 0;
  if (fatal && KILL_WHEN === "before") process.kill(process.pid, "SIGKILL");
  const result = await send();
  if (fatal) process.kill(process.pid, "SIGKILL");
  return result;
}

class Client extends pg.Client {
  constructor(config?: pg.ClientConfig) {
    super(config);
    const query = this.query.bind(this);
    Object.assign(this, { query: (statement: pg.QueryConfig) => orDie(statement.text, () => query(statement)) });
  }
}

const nats = await connect({ servers: NATS_URL, maxReconnectAttempts: -1, reconnectTimeWait: 50 });
const request = nats.request.bind(nats);
nats.request = (subject, data, options) => orDie(String(data), () => request(subject, data, options));

const operations = counterOperations("counter");
const agent = postgresAgent(nats, "counter", { connectionString: DATABASE_URL, max: 4, Client },
  { namespace: NAMESPACE, linkTimeoutMs: NAMESPACE ? undefined : 500 });
serveCounters(agent, operations)
  .handle(operations.refuse, async ({ key, amount }, { tx }) => {
    await addTo(tx, key, amount);
    throw new Refusal("it always refuses");
  })
  .handle(operations.fail, async ({ key, amount }, { tx }) => {
    await addTo(tx, key, amount);
    throw new Error("it always fails");
  });
process.once("SIGTERM", () => void agent.stop());
await agent.start();
console.log("ready");
await agent.stopped;
await nats.close();
