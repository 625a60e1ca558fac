import { context, SpanKind, SpanStatusCode, trace, TraceFlags } from "@opentelemetry/api";
import { Failure } from "../errors.js";
import { extract, tracer } from "../tracing.js";
import { isWork, type WireRecord } from "./records.js";
import { failure, type Report, type Worker } from "./worker.js";

/** Runs a task in the trace of its record. Spans and the log get only codes and types, as a message may quote arguments. */
export async function runTask(
  agent: string, worker: Worker, task: WireRecord, signal: AbortSignal, log: (message: string) => void,
): Promise<Report> {
  const parent = extract(task), ops = task.calls?.map(({ op }) => op).join(",");
  const attributes = {
    "messaging.system": "nats", "messaging.operation.type": "process", "messaging.operation.name": task.kind,
    "syncpoint.id": task.id, "syncpoint.attempt": task.attempt, "syncpoint.agent": agent, "syncpoint.ops": ops,
  };
  const sampled = (trace.getSpanContext(parent)?.traceFlags ?? 0) & TraceFlags.SAMPLED;
  const span = sampled ? tracer().startSpan(`process ${task.kind}`, { kind: SpanKind.CONSUMER, attributes }, parent) : undefined;
  const report = await context.with(span ? trace.setSpan(parent, span) : parent, async () => {
    checkDatabase(worker, task);
    return worker.run(task, signal);
  }).catch(failure);
  const { kind, vote, outcome, reason } = report.reply ?? {};
  span?.setAttributes({ "syncpoint.vote": vote, "syncpoint.outcome": outcome, "syncpoint.reason": reason?.code });
  if (kind === "failure") {
    span?.setStatus({ code: SpanStatusCode.ERROR, message: "the task failed, and will be repeated" });
    const cause = isWork(task) || ops ? `${typeOf(report.error)}, whose text \`coord show\` has` : reason?.message;
    if (!signal.aborted) log(`a ${task.kind}${ops ? ` of ${ops}` : ""} failed: ${String(cause)}`);
  }
  span?.end();
  return report;
}

export function checkDatabase({ traits: { database = "" } }: Worker, task: WireRecord): void {
  if (!task.database || task.database === database) return;
  throw new Failure(`the work belongs to database ${task.database}, and this replica is on database ${database}`, { noEffect: true });
}

function typeOf(error: unknown): string {
  if (!(error instanceof Error)) return `a thrown ${typeof error}`;
  return "code" in error && typeof error.code === "string" ? `the code ${error.code}` : `an error of type ${error.constructor.name}`;
}
