package engine_test

import (
	"slices"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestMarkersAreSweptAfterAClockHasBeenAhead(t *testing.T) {
	var journal []*format.Entry
	// serve starts a new owner, which runs one transaction and then issues watermarks for five minutes.
	serve := func(epoch string, now time.Time) (attempt, watermark string) {
		e := engine.New(kernel.Config{SweepEvery: time.Minute}, emptyArchive{})
		replay := func(entries ...*format.Entry) {
			for _, entry := range entries {
				if err := e.Replay(entry, 1); err != nil {
					t.Fatal(err)
				}
			}
		}
		replay(journal...)
		journal = append(journal, e.Claim("0123456789abcdef", epoch))
		replay(journal[len(journal)-1])
		declaration := protocol.Declaration{Name: "a", CanPrepare: true, Operations: map[string]protocol.Operation{"read": {}}}
		e.SetAgent(now, declaration, []string{"r"})
		e.Lead(now)
		e.Heard(now, "a")
		e.Tick(now)
		e.Request(now, &protocol.Request{Verb: protocol.VerbSubmit, Transaction: &protocol.Transaction{
			ID: epoch, Branches: []protocol.Branch{{Agent: "a", Op: "read"}}, Options: protocol.Options{LastAgent: protocol.NoLastAgent},
		}}, "reply")
		for end := now.Add(5 * time.Minute); now.Before(end); now = now.Add(time.Second) {
			e.Heard(now, "a")
			e.Tick(now)
			out := e.Take()
			entries := slices.Clone(out.Entries)
			for _, effect := range slices.Clone(out.Effects) {
				switch send, _ := effect.(*kernel.Send); {
				case send == nil:
				case send.Record.Kind == protocol.KindPrepare:
					attempt = send.Record.Attempt
					vote := &protocol.Record{Kind: protocol.KindVote, BranchKey: send.Record.BranchKey, Vote: protocol.VoteReadOnly}
					e.Receive(now, "a", vote)
				case send.Record.Kind == protocol.KindWatermark:
					watermark = send.Record.Attempt
				}
			}
			if len(entries) > 0 {
				journal = append(journal, entries...)
				e.Durable(now, entries, 2)
			}
		}
		return attempt, watermark
	}
	today := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	serve("ahead", today.AddDate(1, 0, 0))
	if attempt, watermark := serve("right", today); attempt == "" || watermark <= attempt {
		t.Errorf("the watermark %q does not pass the finished attempt %q", watermark, attempt)
	}
}
