import { Failure, messageOf, Refusal } from "../errors.js";
import type { Forced, Key, Reason, Reply, Sighting, WireRecord } from "./records.js";

/** The end of a task. `holds` is what the branch now keeps open at the resource, if that has changed. */
export interface Report {
  reply?: Reply;
  holds?: "nothing" | "open" | "prepared" | "forced";
  forced?: Forced;
  /** The error behind a failure, for the log. */
  error?: unknown;
}

/** What a resource holds open. */
export interface Scan {
  prepared: (Key & { peers?: string[] })[];
  forced: Key[];
  seen: Sighting[];
}

/** Carries out tasks at a resource: any number at once, but one for each branch. */
export interface Worker {
  /** What an announcement says of the resource, as of the latest scan. */
  readonly traits: { resource: string; database?: string; place?: string; can_prepare?: boolean; stateless?: boolean; keeps?: boolean };
  open(signal: AbortSignal): Promise<void>;
  scan(signal: AbortSignal): Promise<Scan>;
  /** Runs a coordinator's record, or one of the agent's own kinds "expire" and "force". An error is answered as a failure. */
  run(task: WireRecord, signal: AbortSignal): Promise<Report>;
  close(): Promise<void>;
}

/** A no with another code than "refused". */
export class Rejection extends Refusal {
  constructor(readonly code: "bad_arguments" | "conflict" | "lost_work" | "interrupted", message: string) {
    super(message);
  }
}

export function reasonOf(error: unknown): Reason {
  const code = error instanceof Rejection ? error.code : error instanceof Refusal ? "refused" : "failed";
  return { code, message: Buffer.from(messageOf(error)).toString("utf8", 0, 1000) };
}

/** A failure settles nothing, and the request comes again. */
export function failure(error: unknown): Report {
  const { noEffect, retryAfterMs = 0 } = error instanceof Failure ? error : {};
  const year = 365 * 24 * 3600_000;
  const reason = { ...reasonOf(error), code: "failed" };
  const delayMs = retryAfterMs > 0 ? Math.ceil(Math.min(retryAfterMs, year)) : undefined;
  return { error, reply: { kind: "failure", reason, no_effect: noEffect, retry_after_ms: delayMs } };
}
