package doctor

import (
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// checkWork takes its verdicts from the shards' counts, and the ids from their lists, which may be cut short.
func (e *exam) checkWork(shards []shard, olderThan time.Duration) {
	var total protocol.ShardStatus
	var oldest time.Duration
	var inDoubt, stuck, damaged, resync []string
	for _, s := range shards {
		total.InDoubt, total.Stuck, total.Damaged = total.InDoubt+s.InDoubt, total.Stuck+s.Stuck, total.Damaged+s.Damaged
		if s.InDoubt > 0 {
			oldest = max(oldest, time.Since(s.OldestInDoubt))
		}
		for _, r := range s.attention {
			switch id := render.ID(r.ID); {
			case r.Outcome == protocol.Damaged:
				damaged = append(damaged, id)
			case r.Stuck:
				stuck = append(stuck, id)
			case time.Since(r.Started) < olderThan:
			case r.State.InDoubt():
				inDoubt = append(inDoubt, id)
			case r.Outcome != protocol.Pending && !r.Finished:
				resync = append(resync, id)
			}
		}
	}
	if total.InDoubt > 0 && oldest >= olderThan {
		e.Fail("in_doubt", fmt.Sprintf("%s in doubt, the oldest for %s: %s",
			Count(total.InDoubt, "transaction"), oldest.Round(time.Second), Some(inDoubt)),
			"`coord show ID` names who holds the decision: bring it back, or at the risk of damage, `coord force ID commit|rollback`")
	} else {
		e.Okf("in_doubt", "none older than %s", olderThan)
	}
	if len(resync) > 0 {
		e.Warn("resync", "decided, but an agent has yet to apply the decision: "+Some(resync),
			"`coord show ID` names the agent: bring it or its database back")
	}
	if total.Stuck > 0 {
		e.Fail("stuck", Count(total.Stuck, "saga")+" stuck: "+Some(stuck),
			"`coord show ID` has the error: remove its cause and `coord retry ID`, "+
				"or say what became of the step with `coord retry ID --done STEP` or `--refused STEP`, or `coord terminate ID`")
	} else {
		e.Okf("stuck", "none")
	}
	if total.Damaged > 0 {
		e.FailWith(process.ExitDamage, "damage", Count(total.Damaged, "transaction")+" damaged: "+Some(damaged),
			"`coord show ID` says which branch did what: mend the data, then `coord forget ID`")
	} else {
		e.Okf("damage", "none")
	}
}
