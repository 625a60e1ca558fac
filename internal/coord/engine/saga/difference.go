package saga

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// difference says how a step that a function asks for differs from the one that has run under its name.
func (s *Saga) difference(was, now *protocol.Step) string {
	before, after := describe(was), describe(now)
	if before != after {
		return fmt.Sprintf("it was %s, and is now %s", before, after)
	}
	oldCalls, newCalls := callsOf(was), callsOf(now)
	for i, call := range oldCalls {
		if path, old, changed := payload.FirstDifference(s.k.Shown(call).Args, s.k.Shown(newCalls[i]).Args); !payload.Equal(old, changed) {
			const shown = 100
			return fmt.Sprintf("%s was %s, and is now %s", strings.Join(append([]string{"args"}, path...), "."),
				cmp.Or(excerpt.Of(string(old), shown), "missing"), cmp.Or(excerpt.Of(string(changed), shown), "missing"))
		}
	}
	return "a hidden argument, whether it is a pivot, or how its value is made, has changed"
}

func callsOf(planned *protocol.Step) []protocol.Branch {
	switch {
	case planned.Function != nil:
		return []protocol.Branch{*planned.Function}
	case planned.Agent != "":
		return []protocol.Branch{{Agent: planned.Agent, Op: planned.Op, Args: planned.Args}}
	}
	return slices.Concat(planned.Branches, planned.Undo)
}

func describe(planned *protocol.Step) string {
	var calls []string
	for _, call := range callsOf(planned) {
		calls = append(calls, call.Op+" at "+call.Agent)
	}
	switch {
	case planned.Sleep != 0:
		return "a sleep"
	case planned.Signal != "":
		return "a signal"
	case planned.Function != nil:
		return "the child saga " + calls[0]
	}
	return cmp.Or(strings.Join(calls, ", "), "a recorded value")
}
