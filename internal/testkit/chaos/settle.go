package chaos

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	// settleTimeout outlasts a vote timeout and the longest delay between retries.
	settleTimeout = 2 * time.Minute
	// hiddenFor tells a branch that MariaDB has lost sight of from one that is just ending.
	hiddenFor = 5 * time.Second
	// hiddenComplaint is part of what an agent logs of such a branch.
	hiddenComplaint = "XA RECOVER does not list it"
)

// settle waits until every process is ready, and nothing is unfinished or prepared.
func (w *world) settle(ctx context.Context, report *Report) error {
	started := time.Now()
	waiting, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	mariadb, visible := w.banks[1], time.Now()
	err := proctest.Until(waiting, func() error {
		names, err := mariadb.prepared(waiting)
		switch {
		case err != nil:
			return err
		case len(names) == 0 || !strings.HasPrefix(names[0], hiddenBranch):
			visible = time.Now()
		case time.Since(visible) > hiddenFor:
			// This is the remedy that the agent asks an operator for.
			report.HiddenBranches, visible = true, time.Now()
			if err := mariadb.server.Restart(waiting); err != nil {
				return err
			}
		}
		// InnoDB renews its list of transactions only after a pause between reads.
		backoff.Wait(waiting, 200*time.Millisecond)
		return w.settled(waiting)
	})
	report.Settling = time.Since(started)
	for _, p := range w.agents {
		report.HiddenComplaints += strings.Count(p.Log(), hiddenComplaint)
	}
	if err != nil {
		return errors.Join(fmt.Errorf("after healing: %w", err), w.explain(ctx))
	}
	return nil
}

func (w *world) settled(ctx context.Context) error {
	for _, s := range w.cluster.Servers {
		if err := s.Probe(ctx, "/healthz"); err != nil {
			return err
		}
	}
	for _, p := range w.services() {
		if err := p.Probe(ctx, "/readyz"); err != nil {
			return err
		}
	}
	shards, err := w.client.Status(ctx)
	if err != nil {
		return err
	}
	for _, shard := range shards {
		if shard.Unfinished > 0 {
			return fmt.Errorf("shard %d has %d unfinished transactions", shard.Shard, shard.Unfinished)
		}
	}
	for _, b := range w.banks {
		names, err := b.prepared(ctx)
		if err != nil {
			return err
		}
		if len(names) > 0 {
			return fmt.Errorf("%s has %d prepared transactions", b.name, len(names))
		}
	}
	return nil
}

// explain gives what the processes say of a run that does not go on, and logs what is unfinished.
func (w *world) explain(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	var said error
	for _, s := range w.cluster.Servers {
		said = errors.Join(said, s.Probe(ctx, "/healthz"))
	}
	for _, p := range w.services() {
		said = errors.Join(said, p.Probe(ctx, "/readyz"))
	}
	page, err := w.client.List(ctx, protocol.Filter{Unfinished: true, Limit: 20})
	for _, result := range page.Results {
		w.logTimeline(ctx, result.ID)
	}
	return errors.Join(said, err)
}

func (w *world) logTimeline(ctx context.Context, id string) {
	result, err := w.client.Lookup(ctx, id)
	text, _ := json.Marshal(result) //nolint:errchkjson // It came as JSON.
	w.log.Info("lookup", "id", id, "result", string(text), "error", err)
}
