import type { NatsConnection } from "@nats-io/transport-node";
import { Failure, Refusal } from "../errors.js";
import { Agent, type AgentOptions } from "./agent.js";
import { checkSize, contextOf, Handlers } from "./handlers.js";
import type { WireRecord } from "./records.js";
import { reasonOf, type Report, type Worker } from "./worker.js";

/**
 * Makes an agent for steps that call something outside, where there is no transaction to put a marker in.
 * A handler may run more than once, so it passes its idempotency key to the service.
 */
export function externalAgent(nats: NatsConnection, name: string, options: AgentOptions & { concurrency?: number } = {}): Agent<object> {
  const { concurrency = 64 } = options;
  if (!(concurrency >= 1)) throw new RangeError(`agent ${name}: the concurrency must be at least 1`);
  const handlers = new Handlers<object>();
  return new Agent(nats, name, handlers, new ExternalWorker(handlers, concurrency), options);
}

/** Lets so many tasks run at once. */
class Slots {
  readonly #waiting: (() => void)[] = [];

  constructor(private free: number) {}

  async run<T>(signal: AbortSignal, task: () => Promise<T>): Promise<T> {
    if (this.free-- < 1) await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      if (signal.aborted) throw new Failure("the work was given up before its turn came", { noEffect: true });
      return await task();
    } finally {
      this.free++;
      this.#waiting.shift()?.();
    }
  }
}

/** It waits for a handler even after its signal aborts, as an answer tells the coordinator that the run is over. */
class ExternalWorker implements Worker {
  readonly traits = { resource: "external", stateless: true };
  // They are apart so that a backlog of steps never delays a compensation.
  readonly #starting: Slots;
  readonly #undoing: Slots;

  constructor(private readonly handlers: Handlers<object>, concurrency: number) {
    this.#starting = new Slots(concurrency);
    this.#undoing = new Slots(concurrency);
  }

  open = () => Promise.resolve();
  close = () => Promise.resolve();
  scan = () => Promise.resolve({ prepared: [], forced: [], seen: [] });

  async run(task: WireRecord, signal: AbortSignal): Promise<Report> {
    const { kind, calls = [] } = task;
    const onlyReads = !task.session && calls.every((call) => this.handlers.find(call).readOnly);
    if (kind === "step" || (kind === "prepare" && onlyReads)) return this.#starting.run(signal, () => this.#work(task, signal));
    if (kind === "compensate") {
      await this.#undoing.run(signal, async () => {
        for (const [i, call] of [...calls.entries()].reverse()) await this.handlers.undo(call, contextOf(task, i, signal));
      });
      return { reply: { kind: "ack", outcome: "rolled_back", undone: true } };
    }
    if ((kind === "rollback" || kind === "commit") && onlyReads) {
      return { reply: { kind: "ack", outcome: kind === "commit" ? "committed" : "rolled_back" } };
    }
    if (kind === "watermark" || kind === "noted") return {};
    throw new Failure(`this replica runs only the steps of sagas, and takes no ${kind}`, { noEffect: true });
  }

  async #work(task: WireRecord, signal: AbortSignal): Promise<Report> {
    const results: string[] = [], isStep = task.kind === "step";
    try {
      for (const [i, call] of (task.calls ?? []).entries()) {
        results.push(await this.handlers.find(call).run(call, contextOf(task, i, signal)));
      }
      checkSize(results);
    } catch (error) {
      if (!(error instanceof Refusal) || task.insist) throw error;
      return { reply: { ...(isStep ? { kind: "ack", outcome: "rolled_back" } : { kind: "vote", vote: "no" }), reason: reasonOf(error) } };
    }
    return { reply: { ...(isStep ? { kind: "ack", outcome: "committed" } : { kind: "vote", vote: "read_only" }), results } };
  }
}
