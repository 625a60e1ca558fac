import type { NatsConnection } from "@nats-io/transport-node";
import { type Address, checkName, namespaceOf } from "../names.js";
import type { Operation } from "../operation.js";
import type { Fields, Shape } from "../shape.js";
import { abortable, ignore } from "../waiting.js";
import type { Handler, HandlerOptions, Handlers } from "./handlers.js";
import { runReplica, type Settings } from "./replica.js";
import type { Worker } from "./worker.js";

export interface AgentOptions extends Address {
  /** How long a branch waits for a word before it asks. It is 3,000 by default. */
  linkTimeoutMs?: number;
  /** How long `stop` waits for work in flight and its decisions. It is 10,000 by default. */
  drainTimeoutMs?: number;
  /** The identity of the database that the agent is leaving on purpose. */
  replaces?: string;
  /** Hears of trouble. It is console.warn by default. */
  log?: (message: string) => void;
}

/** One replica of an agent. `Extra` is what its handlers get from the resource. */
export class Agent<Extra> {
  readonly #settings: Settings;
  readonly #handlers: Handlers<Extra>;
  readonly #stopping = new AbortController();
  #run?: Promise<void>;

  constructor(nats: NatsConnection, name: string, handlers: Handlers<Extra>, worker: Worker, options: AgentOptions) {
    const { domain, replaces, linkTimeoutMs = 3000, drainTimeoutMs = 10_000, log = console.warn } = options;
    if (!(linkTimeoutMs > 0 && drainTimeoutMs >= 0)) {
      throw new RangeError(`agent ${name}: linkTimeoutMs must be above zero, and drainTimeoutMs not below`);
    }
    this.#handlers = handlers;
    this.#settings = {
      nats, name: checkName("agent", name), namespace: namespaceOf(options), domain, replaces, linkTimeoutMs, drainTimeoutMs, worker,
      operations: () => handlers.declare(), log: withoutRepeats((message) => log(`syncpoint agent ${name}: ${message}`)),
    };
  }

  /** Gives an operation its handler. All handlers come before `start`. */
  handle<In extends Fields, Out extends Shape | undefined>(
    operation: Operation<In, Out>, handler: NoInfer<Handler<Extra, In, Out>>, options: NoInfer<HandlerOptions<Extra, In, Out>> = {},
  ): this {
    const { name } = this.#settings;
    if (operation.agent !== name) throw new Error(`agent ${name}: operation ${operation.op} is declared for agent ${operation.agent}`);
    if (this.#run) throw new Error(`agent ${name} has started, so it is too late to handle ${operation.op}`);
    this.#handlers.add(operation, handler, options);
    return this;
  }

  /** Resolves once a coordinator has registered the agent and it takes work. If the signal aborts first, it stops. */
  async start({ signal }: { signal?: AbortSignal } = {}): Promise<void> {
    if (this.#run) throw new Error(`agent ${this.#settings.name} has been started before, so make a new one`);
    let markReady: () => void = ignore;
    const ready = new Promise<void>((resolve) => (markReady = resolve));
    const run = runReplica(this.#settings, this.#stopping.signal, markReady);
    this.#run = run.catch(ignore);
    const ended = run.then(() => Promise.reject(new Error(`agent ${this.#settings.name} was stopped before it was ready`)));
    await abortable(Promise.race([ready, ended]), signal).catch(async (error: unknown) => {
      await this.stop();
      throw error;
    });
    // From here on an error belongs to `stopped`, in a promise of its own so that it cannot pass unseen.
    this.#run = run.then();
  }

  /** After `start`, it resolves when the agent has stopped, and rejects if the agent cannot go on. */
  get stopped(): Promise<void> {
    return this.#run ?? Promise.resolve();
  }

  /** Finishes the work in flight, and leaves. The connection to NATS stays open. */
  stop(): Promise<void> {
    this.#stopping.abort();
    return this.stopped;
  }
}

/** Passes each message on at most once in ten seconds. */
function withoutRepeats(log: (message: string) => void): (message: string) => void {
  const recent = new Set<string>();
  return (message) => {
    if (recent.has(message)) return;
    recent.add(message);
    setTimeout(() => recent.delete(message), 10_000).unref();
    log(message);
  };
}
