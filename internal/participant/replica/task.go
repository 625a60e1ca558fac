package replica

import (
	"context"
	"errors"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// finishTimeout bounds a task whose record names no timeout.
const finishTimeout = 30 * time.Second

// start runs a task in the pool, and passes its report to the machine. The caller holds the lock.
func (r *Replica) start(now time.Time, task *protocol.Record) {
	timeout := finishTimeout
	if task.TimeoutMillis > 0 {
		timeout = time.Duration(min(task.TimeoutMillis, protocol.MaxTimeout.Milliseconds())) * time.Millisecond
	}
	ctx, cancel := context.WithDeadline(context.Background(), now.Add(timeout))
	r.cancels[task] = cancel
	r.tasks.start(func() {
		report := r.run(ctx, task)
		cancel()
		r.step(func(now time.Time) {
			delete(r.cancels, task)
			r.machine.Done(now, task.BranchKey, report)
		})
	})
}

// stopTasks cancels the tasks, and lets no more start. The caller holds the lock.
func (r *Replica) stopTasks(time.Time) {
	r.stopped = true
	for _, cancel := range r.cancels {
		cancel()
	}
}

func (r *Replica) run(ctx context.Context, task *protocol.Record) branch.Report {
	ctx = tracing.Extract(ctx, task.Trace)
	var span trace.Span
	if tracing.Sampled(task.Trace) {
		ctx, span = r.config.Tracer.Start(ctx, "process "+string(task.Kind),
			trace.WithSpanKind(trace.SpanKindConsumer), trace.WithAttributes(r.attributes(task)...))
	}
	started := time.Now()
	report := r.batcher.do(ctx, task)
	r.metrics.count(ctx, task.Kind, &report.Reply, time.Since(started))
	if span != nil {
		endSpan(span, &report.Reply)
	}
	switch {
	case isUnexpectedFailure(ctx, &report.Reply):
		cause := report.Cause
		if task.Kind == protocol.KindWatermark || task.Kind == protocol.KindSweep || task.Kind == protocol.KindNoted {
			// No operation has run, so the error cannot quote arguments.
			cause = report.Reply.Reason.Message
		}
		r.failures.add(ctx, task, cause)
	case task.Kind == branch.KindForce && report.Forced != nil:
		r.config.Logger.Warn("a decision was forced", "attempt", task.Attempt, "outcome", report.Forced.Outcome, "by", report.Forced.By)
	}
	if !task.Kind.Known() || task.Kind == protocol.KindWatermark || task.Kind == protocol.KindNoted {
		// Nobody waits for the answer. The next scan or watermark brings the task again.
		report.Reply = protocol.Record{}
	}
	return report
}

// isUnexpectedFailure reports whether a task failed for a cause other than its cancellation or lost work.
func isUnexpectedFailure(ctx context.Context, reply *protocol.Record) bool {
	return reply.Kind == protocol.KindFailure && !errors.Is(ctx.Err(), context.Canceled) &&
		reply.Reason.Code != protocol.ReasonLostWork
}

func traceID(ctx context.Context) string {
	if span := trace.SpanContextFromContext(ctx); span.HasTraceID() {
		return span.TraceID().String()
	}
	return ""
}

func opsOf(task *protocol.Record) string {
	ops := make([]string, len(task.Calls))
	for i, call := range task.Calls {
		ops[i] = call.Op
	}
	return strings.Join(ops, ",")
}

func (r *Replica) attributes(task *protocol.Record) []attribute.KeyValue {
	attributes := tracing.Messaging("process", task.Kind, r.link.Namespace().ToAgent(r.config.Agent, ""),
		attribute.String("messaging.consumer.group.name", subjects.AgentConsumer("")),
		attribute.String("messaging.client.id", r.config.Replica),
		attribute.String("messaging.message.conversation_id", task.Attempt),
		tracing.AttrID.String(task.ID), tracing.AttrAttempt.String(task.Attempt), tracing.AttrAgent.String(r.config.Agent),
	)
	if len(task.Calls) > 0 {
		attributes = append(attributes, tracing.AttrOps.String(opsOf(task)))
	}
	if task.Redelivered {
		attributes = append(attributes, tracing.AttrRedelivered.Bool(true))
	}
	if task.Repeat > 0 {
		attributes = append(attributes, tracing.AttrRepeat.Int(task.Repeat))
	}
	return attributes
}

// endSpan ends a task's span. It records only the code of a reason, because the message may quote arguments.
func endSpan(span trace.Span, reply *protocol.Record) {
	if reply.Vote != "" {
		span.SetAttributes(tracing.AttrVote.String(string(reply.Vote)))
	}
	if reply.Outcome != "" {
		span.SetAttributes(tracing.AttrOutcome.String(string(reply.Outcome)))
	}
	if reply.Reason != nil {
		span.SetAttributes(tracing.AttrReason.String(string(reply.Reason.Code)))
	}
	if reply.Kind == protocol.KindFailure && reply.Reason.Code != protocol.ReasonLostWork {
		span.SetAttributes(attribute.String("error.type", string(protocol.ReasonFailed)))
		span.SetStatus(codes.Error, "the task failed, and will be repeated")
	}
	span.End()
}
