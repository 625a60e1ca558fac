package saga

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// difference says how a step that a function asks for now differs from the step that has run under the same name.
func (s *Saga) difference(was, now *protocol.Step) string {
	oldKind, newKind := kindOf(was, false), kindOf(now, false)
	if before, after := oldKind.describe(was), newKind.describe(now); before != after {
		return fmt.Sprintf("it was %s, and is now %s", before, after)
	}
	newCalls := newKind.calls(now)
	for i, oldCall := range oldKind.calls(was) {
		path, before, after := payload.FirstDifference(s.k.Shown(oldCall).Args, s.k.Shown(newCalls[i]).Args)
		if !payload.Equal(before, after) {
			const shown = 100
			return fmt.Sprintf("%s was %s, and is now %s", strings.Join(append([]string{"args"}, path...), "."),
				cmp.Or(excerpt.Of(string(before), shown), "missing"), cmp.Or(excerpt.Of(string(after), shown), "missing"))
		}
	}
	return "a hidden argument, whether it is a pivot, or how its value is made, has changed"
}
