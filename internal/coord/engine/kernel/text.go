package kernel

import (
	"strings"
	"unicode"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// maxText bounds each text from outside that the engine keeps.
const maxText = 400

// Clip bounds a text from outside. Control characters go too, as JSON would write
// each of them in six bytes.
func Clip(text string) string {
	return strings.Map(func(c rune) rune {
		if unicode.IsControl(c) {
			return ' '
		}
		return c
	}, excerpt.Of(text, maxText))
}

// ReasonFrom is an agent's reason, with its name and within bounds.
func ReasonFrom(agent string, given *protocol.Reason) *protocol.Reason {
	reason := &protocol.Reason{Code: protocol.ReasonRefused, Agent: agent}
	if given != nil {
		reason.Message = Clip(given.Message)
		if given.Code != "" {
			reason.Code = protocol.ReasonCode(Clip(string(given.Code)))
		}
	}
	return reason
}

// TraceID gives that of a trace context, if it has one.
func TraceID(trace protocol.Trace) string {
	const start, end = len("00-"), len("00-") + 32
	if len(trace.Traceparent) < end {
		return ""
	}
	return trace.Traceparent[start:end]
}
