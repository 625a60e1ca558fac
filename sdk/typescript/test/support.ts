import assert from "node:assert/strict";
import { after } from "node:test";
import { setTimeout } from "node:timers/promises";
import { connect } from "@nats-io/transport-node";
import pg from "pg";
import { Client, type ErrorCode, SyncpointError } from "syncpoint";
import { startCoordinator } from "syncpoint/testing";

function variable(name: string): string {
  return process.env[name]
    ?? assert.fail(`${name} is not set: run these tests with \`go test ./test/typescript\`, which starts their servers`);
}

/** Starts a coordinator for a file's tests. What `keep` is given starts now, and stops after the tests. */
export async function deploy() {
  const coordinator = await startCoordinator({ command: variable("COORD"), args: ["--shards", "3", "--link-timeout", "500ms"] });
  const nats = await connect({ servers: coordinator.url });
  const database = { connectionString: variable("DATABASE_URL") };
  const pool = new pg.Pool(database);
  const agents: { stop(): Promise<void> }[] = [];
  after(async () => {
    await Promise.all(agents.map((agent) => agent.stop()));
    await Promise.all([pool.end(), nats.close()]);
    await coordinator.stop();
  });
  async function keep(agent: { start(): Promise<void>; stop(): Promise<void> }) {
    agents.push(agent);
    await agent.start();
  }
  return { nats, database, pool, keep, client: new Client(nats) };
}

export async function until(what: string, condition: () => boolean | Promise<boolean>): Promise<void> {
  for (const deadline = Date.now() + 60_000; !(await condition()); ) {
    assert.ok(Date.now() < deadline, `gave up waiting until ${what}`);
    await setTimeout(10);
  }
}

export function failsWith(call: Promise<unknown>, code: ErrorCode, message = /./): Promise<void> {
  return assert.rejects(call, (error) => {
    assert.ok(error instanceof SyncpointError);
    assert.equal(error.code, code, error.message);
    assert.match(error.message, message);
    return true;
  });
}

/** A promise with its resolve function. */
export function gate(): { opened: Promise<void>; open: () => void } {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { opened, open };
}
