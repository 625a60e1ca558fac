import { JetStreamApiError, type JetStreamClient } from "@nats-io/jetstream";
import { errors, headers } from "@nats-io/transport-node";
import { trace } from "@opentelemetry/api";
import { SyncpointError } from "./errors.js";
import { isDenied, nobodyListens } from "./requests.js";
import { inject } from "./tracing.js";
import { abortable, backoff, pause } from "./waiting.js";

const tooLarge = 10054;
/** These are JetStream's codes for an account, a server and a stream that is full. */
const full = [10002, 10023, 10077];

/** Stores a transaction in the queue. A copy too many is harmless, as an id runs once. */
export async function enqueue(js: JetStreamClient, subject: string, id: string, body: string, signal?: AbortSignal): Promise<void> {
  const header = headers();
  const { traceparent, tracestate } = inject(trace.getActiveSpan()?.spanContext());
  if (traceparent) header.set("traceparent", traceparent);
  if (tracestate) header.set("tracestate", tracestate);
  let unsure = false, cause: unknown = signal?.reason;
  for (let tries = 0; !signal?.aborted; tries++) {
    try {
      await abortable(js.publish(subject, body, { headers: header, timeout: 2000 }), signal);
      return;
    } catch (error) {
      cause = error;
    }
    const code = cause instanceof JetStreamApiError ? cause.code : 0;
    if (code === tooLarge) throw new SyncpointError("invalid", "it is too large for the queue", { id, cause });
    if (full.includes(code) && !unsure) throw new SyncpointError("busy", "the queue is full", { id, cause });
    if (full.includes(code) || isDenied(cause) || cause instanceof errors.ClosedConnectionError
      || cause instanceof errors.DrainingConnectionError) break;
    unsure ||= !nobodyListens(cause);
    await pause(backoff(20, 500, tries), signal);
  }
  throw unsure
    ? new SyncpointError("unknown", "it may or may not be queued, so enqueue it again under the same id", { id, cause })
    : new SyncpointError("unavailable", "it was not queued, which needs a namespace in which a coordinator has run once", { id, cause });
}
