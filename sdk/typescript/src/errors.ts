import { inspect } from "node:util";
import type { Reason, Result } from "./transaction.js";

export type ErrorCode =
  // The call has changed nothing.
  | "invalid" | "id_reused" | "not_found" | "busy" | "unavailable" | "wrong_state"
  // The call reports an outcome.
  | "rolled_back" | "compensated" | "damaged" | "unknown";

/** The error of every call of a client. After the code "unknown", the work may or may not be done. */
export class SyncpointError extends Error {
  override name = "SyncpointError";
  readonly id?: string;
  readonly reason?: Reason;
  readonly result?: Result;

  constructor(readonly code: ErrorCode, message: string, about: { id?: string; reason?: Reason; result?: Result; cause?: unknown } = {}) {
    const { id, reason, result, cause } = about;
    const why = reason && reason.code + (reason.step ? ` in step ${reason.step}` : "") + (reason.agent ? ` at ${reason.agent}` : "");
    const parts = [id && `transaction ${JSON.stringify(id)}`, message, why, reason?.message, cause !== undefined && messageOf(cause)];
    super(parts.filter(Boolean).join(": "), cause === undefined ? {} : { cause });
    this.id = id;
    this.reason = reason;
    this.result = result;
  }
}

/** A handler's final no: a no vote, or the start of a saga's compensation. The caller sees the message. */
export class Refusal extends Error {
  override name = "Refusal";
}

/** An error of a handler that may pass, as any other is, with hints for the coordinator. */
export class Failure extends Error {
  override name = "Failure";
  /** The call is known not to have reached the outside service. */
  readonly noEffect?: boolean;
  /** The next try waits at least so long. */
  readonly retryAfterMs?: number;

  constructor(message: string, options: ErrorOptions & { noEffect?: boolean; retryAfterMs?: number } = {}) {
    super(message, options);
    this.noEffect = options.noEffect;
    this.retryAfterMs = options.retryAfterMs;
  }
}

export function messageOf(error: unknown): string {
  // A connection to a name with several addresses fails with an empty message.
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join("; ");
  if (error instanceof Error) return error.message;
  return typeof error === "string" ? error : inspect(error);
}
