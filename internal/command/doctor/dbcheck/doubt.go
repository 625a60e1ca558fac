package dbcheck

import (
	"context"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
)

func (e *exam) checkInDoubt(ctx context.Context) error {
	a, release, err := e.file.OpenOffline(ctx)
	if err != nil {
		return err
	}
	defer release()
	doubts, err := a.InDoubt(ctx)
	if err != nil {
		return err
	}
	var old []string
	var oldest time.Duration
	for _, doubt := range doubts {
		if age := time.Since(since(doubt)); age >= e.OlderThan {
			old, oldest = append(old, doubt.Attempt), max(oldest, age)
		}
	}
	if len(old) == 0 {
		e.Okf("in_doubt", "no branch has waited %s for its decision", e.OlderThan)
		return nil
	}
	e.Fail("in_doubt", fmt.Sprintf("branches have waited up to %s for their decisions: %s", oldest.Round(time.Second), doctor.Some(old)),
		"run the agent and a coordinator, which settle them; only if that cannot be, `agent in-doubt` and `agent force`")
	return nil
}

// since falls back on the start of the attempt, which its name has.
func since(doubt agent.Doubt) time.Time {
	if id, err := uuid.Parse(doubt.Attempt); doubt.Since.IsZero() && err == nil {
		return time.Unix(id.Time().UnixTime())
	}
	return doubt.Since
}
