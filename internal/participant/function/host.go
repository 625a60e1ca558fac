package function

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Host runs the turns of functions for one replica. Between two turns that are close together it keeps the run
// alive, so that a function with many steps does not start from the top for each step. The zero value is ready to
// use.
type Host struct {
	mu sync.Mutex
	// kept holds the runs that wait for their next turn, by attempt. older holds the runs that were already
	// waiting at the last Expire.
	kept, older map[string]keptRun
	// hung has the runs that have not come back from a turn.
	hung   map[string]*Run
	serial int
}

type keptRun struct {
	*Run
	session string
}

const (
	maxKept = 4096
	// shortSleep is the longest sleep during which a run is kept.
	shortSleep = protocol.Duration(time.Second)
)

// ErrLost says that the replica does not have the run that a turn continues.
var ErrLost = errors.New("this replica does not have the function's run")

// Turn runs one turn of a function. If the run is kept, the answer names a session, which starts with the
// replica's name.
func (h *Host) Turn(ctx context.Context, replica string, body Body, r *protocol.Record) (protocol.Record, error) {
	run, err := h.take(r)
	switch {
	case err != nil:
		return protocol.Record{}, err
	case run == nil:
		run = start(body, r)
	default:
		run.resume <- r.Turn
	}
	select {
	case got := <-run.answers:
		got.turn.Ref = r.Turn.Ref
		return protocol.Record{Kind: protocol.KindAck, Turn: &got.turn, Session: h.keep(replica, run, got)}, got.trouble
	case <-ctx.Done():
	}
	close(run.resume)
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.hung == nil {
		h.hung = map[string]*Run{}
	}
	h.hung[r.Attempt] = run
	return protocol.Record{}, errHung
}

var errHung = errors.New("the function has neither returned nor asked for a step: it must not block, so give such work to an operation")

// take returns the run that the record continues, or nil if it starts one.
func (h *Host) take(r *protocol.Record) (*Run, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if run := h.hung[r.Attempt]; run != nil && len(run.answers) == 0 {
		// Another run would only hang too.
		return nil, errHung
	}
	kept := cmp.Or(h.kept[r.Attempt], h.older[r.Attempt])
	if r.Session != "" && r.Session != kept.session {
		return nil, ErrLost
	}
	delete(h.kept, r.Attempt)
	delete(h.older, r.Attempt)
	if r.Session == "" && kept.Run != nil {
		close(kept.resume)
		return nil, nil //nolint:nilnil // It starts one.
	}
	return kept.Run, nil
}

func (h *Host) keep(replica string, run *Run, got answer) (session string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	waitsLong := slices.ContainsFunc(got.turn.Steps, func(next protocol.TurnStep) bool {
		return next.Step != nil && (next.Step.Signal != "" || next.Step.Sleep > shortSleep)
	})
	if !got.goesOn || waitsLong || len(h.kept)+len(h.older) >= maxKept {
		close(run.resume)
		return ""
	}
	if h.kept == nil {
		h.kept = map[string]keptRun{}
	}
	h.serial++
	session = replica + "/" + strconv.Itoa(h.serial)
	h.kept[run.Attempt] = keptRun{run, session}
	return session
}

// Expire ends the runs that have been waiting since before the previous call. Two calls end all waiting runs.
func (h *Host) Expire() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, kept := range h.older {
		close(kept.resume)
	}
	h.kept, h.older = nil, h.kept
	maps.DeleteFunc(h.hung, func(_ string, run *Run) bool { return len(run.answers) > 0 })
}
