package rpc

import (
	"testing"
	"time"
)

func TestRequestsAreDroppedOnlyFromFallingFarBehindUntilCatchingUp(t *testing.T) {
	const cost = 10 * time.Millisecond
	var b backlog
	now := time.Unix(0, 0)
	for _, round := range []struct {
		what             string
		waiting, handled int
	}{
		{"a backlog of less than two seconds", 190, 190},
		{"another", 190, 190},
		{"a backlog of five seconds", 500, 201},
		{"the copies of those that were dropped", 190, 76},
		{"a backlog that is worked off in time", 70, 70},
		{"a backlog of less than two seconds after that", 190, 190},
	} {
		handled := 0
		for b.count(now, round.waiting); b.left > 0; {
			if b.take(now) {
				handled, now = handled+1, now.Add(cost)
			}
		}
		if handled != round.handled {
			t.Errorf("%s: %d of %d requests were handled, want %d", round.what, handled, round.waiting, round.handled)
		}
	}
}
