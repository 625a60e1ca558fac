// The wire has W3C trace context, whichever propagator the program has installed.
import { type Context, createTraceState, isSpanContextValid, ROOT_CONTEXT, type SpanContext, trace } from "@opentelemetry/api";

export interface Trace {
  traceparent?: string;
  tracestate?: string;
}

export const tracer = () => trace.getTracer("syncpoint");

export function inject(span?: SpanContext): Trace {
  if (!span || !isSpanContextValid(span)) return {};
  return {
    traceparent: `00-${span.traceId}-${span.spanId}-${span.traceFlags.toString(16).padStart(2, "0")}`,
    tracestate: span.traceState?.serialize() || undefined,
  };
}

export function extract({ traceparent = "", tracestate }: Trace): Context {
  const [, traceId, spanId, flags] = /^[\da-f]{2}-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})/.exec(traceparent) ?? [];
  if (!traceId || !spanId || !flags) return ROOT_CONTEXT;
  return trace.setSpanContext(ROOT_CONTEXT,
    { traceId, spanId, traceFlags: parseInt(flags, 16), traceState: createTraceState(tracestate), isRemote: true });
}
