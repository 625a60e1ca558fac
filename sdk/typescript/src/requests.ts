import { randomUUID } from "node:crypto";
import { errors, type NatsConnection } from "@nats-io/transport-node";
import { type ErrorCode, SyncpointError } from "./errors.js";
import { parseJson, writeJson } from "./json.js";
import { checkId } from "./names.js";
import type { Trace } from "./tracing.js";
import type { Filter, Reason, Result, Transaction } from "./transaction.js";
import { abortable, backoff, pause } from "./waiting.js";

export interface Request extends Trace {
  verb: string;
  id?: string;
  transaction?: Transaction;
  detach?: boolean;
  traced?: boolean;
  signal?: string;
  value?: unknown;
  filter?: Filter & { cursor?: string };
}

export interface Response {
  error?: { code: ErrorCode; message: string; id?: string; reason?: Reason };
  now_ms?: number;
  info?: { shards: number };
  queue?: { waiting: number; first: number; last: number };
  page?: { results?: Result[] | null; next?: string };
  result?: Result;
}

/** Gives the error of NATS and its causes. */
function chain(error: unknown): unknown[] {
  return error instanceof Error ? [error, ...chain(error.cause)] : [];
}

export const nobodyListens = (error: unknown) => chain(error).some((each) => each instanceof errors.NoRespondersError);

/** Reports whether the server has refused to pass a message on. A refused subscription to replies proves nothing. */
export const isDenied = (error: unknown) =>
  chain(error).some((each) => each instanceof errors.PermissionViolationError && each.operation === "publish");

/** Sends requests to the owners of shards, and repeats each until it is answered. */
export class Requests {
  #shards = 0;
  /** How far the coordinators' clock is ahead of this one. */
  #ahead = 0;

  constructor(private readonly nats: NatsConnection, private readonly namespace: string) {}

  async shards(signal?: AbortSignal, id?: string): Promise<number> {
    if (!this.#shards) {
      const { info } = await this.send(0, { verb: "info" }, signal, id);
      if (!info?.shards) throw new SyncpointError("unavailable", "the coordinator did not say how many shards there are", { id });
      this.#shards = info.shards;
    }
    return this.#shards;
  }

  /** Sends a request to the shard of an id. */
  async sendFor(id: string, request: Request, signal?: AbortSignal): Promise<Response> {
    let hash = 0x811c9dc5;
    for (const byte of Buffer.from(checkId(id))) hash = Math.imul(hash ^ byte, 0x01000193) >>> 0;
    return this.send(hash % (await this.shards(signal, id)), request, signal, id);
  }

  /** The id is for errors. */
  async send(shard: number, request: Request, signal?: AbortSignal, id?: string): Promise<Response> {
    const ref = randomUUID();
    let body = "";
    // It counts the copies that a coordinator may have got.
    let delivered = 0;
    const giveUp = (cause: unknown) => delivered > 0 && request.verb !== "info"
      ? new SyncpointError("unknown", "the outcome is unknown, so look the id up or make the same call again", { id, cause })
      : new SyncpointError("unavailable", `no coordinator of namespace ${this.namespace} answered`, { id, cause });

    for (let tries = 0; ; tries++) {
      if (signal?.aborted) throw giveUp(signal.reason);
      if (this.nats.isClosed() || this.nats.isDraining()) throw giveUp("the connection to NATS is closed");
      // Work is dated by its first copy, so that one which comes after the retention time does not run it again.
      if (delivered === 0) {
        body = this.encode({ version: 1, ref, ...request, since_ms: request.transaction && Date.now() + this.#ahead }, id);
      }
      let response: Response;
      try {
        delivered++;
        const reply = this.nats.request(`${this.namespace}.request.${shard}`, body, { timeout: backoff(1000, 3000, tries) });
        response = parseJson((await abortable(reply, signal)).string()) as Response;
      } catch (error) {
        if (nobodyListens(error) || isDenied(error)) delivered--;
        if (chain(error).some((each) => each instanceof errors.PermissionViolationError)) throw giveUp(error);
        if (!(error instanceof errors.TimeoutError)) await pause(50, signal);
        continue;
      }
      if (response.now_ms) this.#ahead = response.now_ms - Date.now();
      if (!response.error) return response;
      // If the date of the only copy is refused, a clock has been set, and the work has not run.
      if (response.now_ms && --delivered === 0) continue;
      throw new SyncpointError(response.error.code, response.error.message, { id, reason: response.error.reason });
    }
  }

  encode(message: object, id?: string): string {
    try {
      const body = writeJson(message), limit = this.nats.info?.max_payload ?? Infinity;
      if (Buffer.byteLength(body) > limit) throw new RangeError(`NATS takes at most ${limit} bytes`);
      return body;
    } catch (cause) {
      throw new SyncpointError("invalid", "it cannot be sent", { id, cause });
    }
  }
}
