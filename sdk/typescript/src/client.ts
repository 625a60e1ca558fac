import { jetstream, type JetStreamClient } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/transport-node";
import { SpanKind, SpanStatusCode, trace } from "@opentelemetry/api";
import { SyncpointError } from "./errors.js";
import { type Address, checkId, namespaceOf } from "./names.js";
import { enqueue } from "./queue.js";
import { type Request, Requests, type Response } from "./requests.js";
import { inject, tracer } from "./tracing.js";
import type { Call, Filter, Options, Result, Step, Transaction } from "./transaction.js";
import { backoff, pause } from "./waiting.js";

interface Abort {
  /** Ends the wait, and not the transaction. */
  signal?: AbortSignal;
}

/**
 * Starts transactions and looks them up. A call waits, across lost connections and restarts of the
 * coordinator, until it has its answer or its signal aborts. It rejects with a SyncpointError.
 */
export class Client {
  readonly #namespace: string;
  readonly #requests: Requests;
  readonly #js: JetStreamClient;

  constructor(nats: NatsConnection, address: Address = {}) {
    this.#namespace = namespaceOf(address);
    this.#requests = new Requests(nats, this.#namespace);
    this.#js = jetstream(nats, { domain: address.domain });
  }

  /** Runs the branches as one two-phase transaction. It resolves only if that has committed. */
  async commit(id: string, branches: Call[], { signal, ...options }: Options & Abort = {}): Promise<Result> {
    return done(await this.#submit({ ...options, id, branches }, false, signal));
  }

  /** Runs the steps as a saga. It resolves only if that has completed. */
  async saga(id: string, steps: Step[], { signal, ...options }: Options & Abort = {}): Promise<Result> {
    return done(await this.#submit({ ...options, id, steps }, false, signal));
  }

  /** Resolves once the transaction is in the journal, whatever its outcome will be. */
  async start(transaction: Transaction, { signal }: Abort = {}): Promise<void> {
    const result = await this.#submit(transaction, true, signal);
    if (!result.attempt) done(result);
  }

  /** Resolves once JetStream has the transaction, whether or not a coordinator runs. */
  async enqueue(transaction: Transaction, { signal }: Abort = {}): Promise<void> {
    const id = checkId(transaction.id);
    await enqueue(this.#js, `${this.#namespace}.submit`, id, this.#requests.encode(transaction, id), signal);
  }

  /** Waits for a transaction that has started or is queued. It resolves only if the work was done. */
  async await(id: string, { signal }: Abort = {}): Promise<Result> {
    return done(await this.#aboutQueued(id, { verb: "await" }, signal));
  }

  /** Gives the present state of a transaction, whatever that is. */
  lookup(id: string, { signal }: Abort = {}): Promise<Result> {
    return this.#about(id, { verb: "lookup" }, signal);
  }

  /** Gives a saga a signal, and resolves once that is durable. */
  signal(id: string, name: string, value?: unknown, { signal }: Abort = {}): Promise<Result> {
    return this.#aboutQueued(id, { verb: "signal", signal: name, value }, signal);
  }

  /** Has a saga compensated, and gives its state without waiting for that. */
  cancel(id: string, { signal }: Abort = {}): Promise<Result> {
    return this.#about(id, { verb: "cancel" }, signal);
  }

  /** Gives the transactions that pass the filter, newest first. */
  async *list(filter: Filter = {}, { signal }: Abort = {}): AsyncGenerator<Result, void> {
    const length = await this.#requests.shards(signal);
    let cursor = "";
    do {
      const request = { verb: "search", filter: { ...filter, cursor } };
      const responses = await Promise.all(Array.from({ length }, (_, shard) => this.#requests.send(shard, request, signal)));
      // Below the point where one shard stopped, the others' results would be out of order.
      cursor = responses.map(({ page }) => page?.next ?? "").sort().at(-1) ?? "";
      const results = responses.flatMap(({ page }) => page?.results ?? []).filter(({ attempt = "" }) => attempt >= cursor);
      yield* results.sort(({ attempt: a = "" }, { attempt: b = "" }) => Number(a < b) - Number(a > b));
    } while (cursor);
  }

  /** The transaction's own span is made here, where it outlives a crash of the coordinator. */
  async #submit(transaction: Transaction, detach: boolean, signal?: AbortSignal): Promise<Result> {
    const { id, steps = [] } = transaction;
    const caller = trace.getActiveSpan()?.spanContext();
    const span = tracer().startSpan(steps.length > 0 ? "syncpoint.saga" : "syncpoint.transaction",
      { kind: SpanKind.CLIENT, attributes: { "syncpoint.id": id } });
    const context = inject(span.spanContext());
    const traced = context.traceparent !== undefined && span.spanContext().spanId !== caller?.spanId;
    const verb = steps.some((step) => step.when !== undefined) ? "submit_conditional" : "submit";
    try {
      const result = resultOf(id, await this.#requests.sendFor(id, { verb, transaction, detach, traced, ...context }, signal));
      span.setAttribute("syncpoint.outcome", result.outcome);
      return result;
    } catch (error) {
      span.setStatus({ code: SpanStatusCode.ERROR });
      throw error;
    } finally {
      span.end();
    }
  }

  async #about(id: string, request: Request, signal?: AbortSignal): Promise<Result> {
    return resultOf(id, await this.#requests.sendFor(id, { ...request, id }, signal));
  }

  /** Asks again for an id that was not found, until all that was then in the queue has left it. */
  async #aboutQueued(id: string, request: Request, signal?: AbortSignal): Promise<Result> {
    for (let tries = 0, last: number | undefined, mayBeQueued = true; ; tries++) {
      try {
        return await this.#about(id, request, signal);
      } catch (error) {
        if (!mayBeQueued || !(error instanceof SyncpointError) || error.code !== "not_found") throw error;
      }
      await pause(backoff(10, 1000, tries), signal);
      const { queue } = await this.#requests.send(0, { verb: "queue" }, signal, id);
      last ??= queue?.last ?? 0;
      mayBeQueued = queue !== undefined && queue.waiting > 0 && queue.first <= last;
    }
  }
}

function resultOf(id: string, { result }: Response): Result {
  if (!result) throw new SyncpointError("unknown", "the coordinator's response has no result", { id });
  return result;
}

/** Lets a result pass only if its work is known to have been done. */
function done(result: Result): Result {
  const about = { id: result.id, reason: result.reason, result };
  switch (result.outcome) {
    case "committed":
    case "completed":
      return result;
    case "rolled_back":
    case "compensated":
      throw new SyncpointError(result.outcome, result.outcome.replace("_", " "), about);
    case "damaged":
      throw new SyncpointError("damaged", "damaged, so mend the data and then forget it", about);
    default:
      throw new SyncpointError("unknown", "the outcome is not known yet, so look the id up later", about);
  }
}
