package kernel

import (
	"strings"
	"unicode"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// maxText bounds the length of each text from a caller or an agent that the engine keeps.
const maxText = 400

// Clip shortens a text from a caller or an agent. It also replaces control characters with spaces, as JSON would write
// each of them in six bytes.
func Clip(text string) string {
	return strings.Map(func(c rune) rune {
		if unicode.IsControl(c) {
			return ' '
		}
		return c
	}, excerpt.Of(text, maxText))
}

// ReasonFrom returns a copy of the reason that an agent gave, with the agent's name added and the texts clipped. The
// code defaults to ReasonRefused.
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

// TraceID returns the trace id in a trace context, or "" if there is none.
func TraceID(trace protocol.Trace) string {
	const start, end = len("00-"), len("00-") + 32
	if len(trace.Traceparent) < end {
		return ""
	}
	return trace.Traceparent[start:end]
}
