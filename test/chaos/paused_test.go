//go:build unix

package chaos

import (
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// The old owner is cut off while it sleeps, and its successor is gone when it wakes. So it has
// no heartbeat to warn it, and only the journal's fence stands in its way.
func TestAPausedOwnerThatWakesAfterATakeoverChangesNothingInTheJournal(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	link := c.NewLink()
	urls, err := c.nats.URLsThrough(t.Context(), link)
	must(t, err)
	old, err := c.CoordinatorOn(t.Context(), "old", urls, "--replicas", "3")
	must(t, err)
	must(t, old.Start())
	must(t, old.WaitReady(patiently(t)))
	right := c.agents()
	before := c.commitOnEveryShard()

	// It is left with a transaction that waits for a vote, and that it would decide.
	must(t, right.Pause())
	undecided := c.transaction(0)
	_, err = c.client.Start(patiently(t), undecided)
	must(t, err)
	oldEpoch := c.epoch()
	must(t, old.Pause())
	link.Reset()
	must(t, right.Resume())

	successor := c.coordinator()
	decided, err := c.client.Await(patiently(t), undecided.ID)
	must(t, err)
	before = append(before, decided)
	takeover := successor.Claims(0)[0]
	successor.Kill()

	appends, err := c.conn.SubscribeSync(subjects.Default.Journal(0))
	must(t, err)
	must(t, c.conn.Flush())
	link.Heal()
	must(t, old.Resume())
	c.commitOnEveryShard()

	if !slices.Contains(epochsOf(t, appends), oldEpoch) || !strings.Contains(old.Log(), jetstream.ErrFenced.Error()) {
		t.Error("the old owner never met the fence, so the test shows nothing")
	}
	c.eachFrame(takeover, func(frame jetstream.JournalFrame) {
		if frame.Epoch == oldEpoch {
			t.Errorf("the old term wrote sequence %d, after the takeover at %d: %s", frame.Sequence, takeover, frame.Entries)
		}
	})
	c.expectRemembered(before)
}

func (c *cluster) epoch() string {
	c.t.Helper()
	shards, err := c.client.Status(patiently(c.t))
	must(c.t, err)
	return shards[0].Epoch
}

// epochsOf gives the writers of the appends that were tried so far.
func epochsOf(t *testing.T, appends *nats.Subscription) (epochs []string) {
	t.Helper()
	count, _, err := appends.Pending()
	must(t, err)
	for range count {
		msg, err := appends.NextMsgWithContext(patiently(t))
		must(t, err)
		epochs = append(epochs, msg.Header.Get("Syncpoint-Epoch"))
	}
	return epochs
}

func (c *cluster) eachFrame(from uint64, check func(jetstream.JournalFrame)) {
	c.t.Helper()
	ctx := patiently(c.t)
	link, err := jetstream.New(c.conn, subjects.Default, quiet)
	must(c.t, err)
	journal, err := link.OpenJournal(ctx, 0, jetstream.Storage{})
	must(c.t, err)
	_, last, err := journal.Bounds(ctx)
	must(c.t, err)
	must(c.t, journal.Follow(from).ReadTo(ctx, last, func(frame jetstream.JournalFrame) error {
		check(frame)
		return nil
	}))
}
