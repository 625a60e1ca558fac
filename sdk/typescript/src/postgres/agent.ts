import type { NatsConnection } from "@nats-io/transport-node";
import { Agent, type AgentOptions } from "../agent/agent.js";
import { Handlers } from "../agent/handlers.js";
import { namespaceOf } from "../names.js";
import { type Database, Store } from "./store.js";
import type { Tx } from "./tx.js";
import { PostgresWorker } from "./worker.js";

/**
 * Makes an agent whose handlers run in transactions of PostgreSQL, and take effect once.
 * `database` has the settings of a pool of node-postgres, from which the agent makes its own pools.
 */
export function postgresAgent(nats: NatsConnection, name: string, database: Database, options: AgentOptions = {}): Agent<{ tx: Tx }> {
  if ("onConnect" in database || "verify" in database) {
    throw new TypeError(`agent ${name} resets its connections, which would undo what a hook sets: ` +
      `give settings in "options", as in "-c search_path=shop"`);
  }
  const handlers = new Handlers<{ tx: Tx }>();
  return new Agent(nats, name, handlers, new PostgresWorker(handlers, new Store(database, `${namespaceOf(options)}.${name}`)), options);
}
