package testenv

import (
	"cmp"
	"slices"
	"strings"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/tracing"
)

// Spans returns the ended spans of all participants.
func (e *Env) Spans() []sdktrace.ReadOnlySpan { return e.spans.Ended() }

// SpanTree waits until the transaction has finished, and draws its trace: a span on each line,
// indented below its parent, with its step or agent in brackets.
//
//	syncpoint.transaction
//	  syncpoint.wave.prepare
//	    process prepare [payments]
//	    process prepare [stock]
//
// Sibling spans are sorted by start time. Agents' spans with the same name are sorted by the text in their brackets
// instead, so that parallel work is always drawn the same way. Spans that only mark a long wait are left out.
func (e *Env) SpanTree(id string) string {
	e.t.Helper()
	traceID := e.Finished(id).TraceID
	var spans []sdktrace.ReadOnlySpan
	seen := map[trace.SpanID]bool{}
	for _, span := range e.Spans() {
		// After a crash a span may come twice.
		if id := span.SpanContext(); id.TraceID().String() == traceID && span.Name() != tracing.SpanWaiting && !seen[id.SpanID()] {
			spans, seen[id.SpanID()] = append(spans, span), true
		}
	}
	slices.SortStableFunc(spans, func(a, b sdktrace.ReadOnlySpan) int { return a.StartTime().Compare(b.StartTime()) })
	children := map[trace.SpanID][]sdktrace.ReadOnlySpan{}
	for _, span := range spans {
		parent := span.Parent().SpanID()
		// A span whose parent is still open, or was lost in a crash, is drawn as a root.
		if !seen[parent] {
			parent = trace.SpanID{}
		}
		children[parent] = append(children[parent], span)
	}
	var tree strings.Builder
	draw(&tree, children, trace.SpanID{}, 0)
	return tree.String()
}

func draw(tree *strings.Builder, children map[trace.SpanID][]sdktrace.ReadOnlySpan, parent trace.SpanID, depth int) {
	siblings := children[parent]
	for start, end := 0, 0; start < len(siblings); start = end {
		for end < len(siblings) && siblings[end].Name() == siblings[start].Name() {
			end++
		}
		if strings.HasPrefix(siblings[start].Name(), "process ") || siblings[start].Name() == tracing.SpanResync {
			slices.SortStableFunc(siblings[start:end], func(a, b sdktrace.ReadOnlySpan) int { return cmp.Compare(label(a), label(b)) })
		}
	}
	for _, span := range siblings {
		tree.WriteString(strings.Repeat("  ", depth) + span.Name() + label(span) + "\n")
		draw(tree, children, span.SpanContext().SpanID(), depth+1)
	}
}

func label(span sdktrace.ReadOnlySpan) string {
	text := ""
	for _, attribute := range span.Attributes() {
		if attribute.Key == tracing.AttrStep || (attribute.Key == tracing.AttrAgent && text == "") {
			text = " [" + attribute.Value.AsString() + "]"
		}
	}
	return text
}
