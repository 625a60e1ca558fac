package work

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/internal/participant/capability"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Scan is what the resource holds open.
type Scan struct {
	// InDoubt has prepared branches and reserved tries.
	InDoubt []Doubt
	// Forced has the branches whose forced decision has yet to be reported.
	Forced []protocol.BranchKey
	// Stranded lists one-phase work that the database has kept as prepared.
	Stranded []protocol.BranchKey
	Seen     []protocol.Sighting
}

// Doubt is a branch in doubt. Its ID is known only for a try.
type Doubt struct {
	resource.Prepared
	ID string
}

// Peers returns the peers of each branch in doubt.
func (s Scan) Peers() map[protocol.BranchKey][]string {
	peers := make(map[protocol.BranchKey][]string, len(s.InDoubt))
	for _, doubt := range s.InDoubt {
		peers[doubt.Key] = doubt.Peers
	}
	return peers
}

// CompleteCommits commits the one-phase work that the scan found prepared. No coordinator decides that work, and
// it keeps its locks until it is committed. If a commit fails, the next scan finds the work again.
func (w *Worker[Tx]) CompleteCommits(ctx context.Context, scan Scan) {
	for _, key := range scan.Stranded {
		_ = w.Resource.Finish(ctx, key, true)
	}
}

// Scan reads what the resource holds open. It also ends the runs of functions that have been idle since the
// previous scan.
func (w *Worker[Tx]) Scan(ctx context.Context) (Scan, error) {
	w.functions.Expire()
	var scan Scan
	recovery, err := w.recover(ctx)
	if err != nil {
		return scan, err
	}
	for _, prepared := range recovery.Prepared {
		if prepared.OnePhase {
			scan.Stranded = append(scan.Stranded, prepared.Key)
		} else {
			scan.InDoubt = append(scan.InDoubt, Doubt{Prepared: prepared})
		}
	}
	for _, open := range recovery.Open {
		if open.State == resource.StateForced {
			open.Key.Branch = strings.TrimSuffix(open.Key.Branch, capability.ForcedSuffix)
			scan.Forced = append(scan.Forced, open.Key)
			continue
		}
		// A try whose detail is unreadable is still in doubt.
		d, _ := detailOf(open.Marker)
		scan.InDoubt = append(scan.InDoubt, Doubt{Prepared: resource.Prepared{Key: open.Key, Peers: d.Peers}, ID: d.ID})
	}
	for _, watermark := range recovery.Watermarks {
		scan.Seen = append(scan.Seen, watermark.Sighting)
	}
	return scan, nil
}

// IsOwn reports whether an earlier process of this instance prepared the branch.
func (w *Worker[Tx]) IsOwn(ctx context.Context, key protocol.BranchKey) (bool, error) {
	stored, err := w.Resource.Read(ctx, beside(key, ownerSuffix))
	if errors.Is(err, resource.ErrNoMarker) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	d, err := detailOf(stored)
	return d.Instance == w.Instance, err
}

// ErrOvertaken says that the real decision reached the branch before the forced one.
var ErrOvertaken = errors.New("the branch was no longer in doubt")

// Force stores a forced decision and then applies it, so that no crash can leave it applied and unreported. With a
// nil decision it completes a decision that is already stored. It returns the stored decision if that has yet to
// be reported.
func (w *Worker[Tx]) Force(ctx context.Context, key protocol.BranchKey, decision *protocol.Forced) (*protocol.Forced, error) {
	if decision != nil {
		forcedKey := beside(key, capability.ForcedSuffix)
		if _, err := w.Resource.Mark(ctx, forcedKey, marker(resource.StateForced, detail{Forced: decision})); err != nil {
			return nil, err
		}
	}
	forced, open, err := w.readForced(ctx, key)
	if err != nil || !open {
		return nil, err
	}
	stored, _, err := w.finish(ctx, &protocol.Record{BranchKey: key}, forced.Outcome == protocol.Committed)
	switch {
	case errors.Is(err, resource.ErrStale):
	case err != nil:
		return nil, err
	case (stored.State == resource.StateCommitted) != (forced.Outcome == protocol.Committed):
		if err := w.replaceForced(ctx, key, nil); err != nil {
			return nil, err
		}
		return nil, fmt.Errorf("%w: it is %s", ErrOvertaken, stored.State)
	}
	return forced, nil
}

func (w *Worker[Tx]) force(ctx context.Context, r *protocol.Record) branch.Report {
	forced, err := w.Force(ctx, r.BranchKey, r.Forced)
	switch {
	case errors.Is(err, ErrOvertaken):
		return branch.Report{Holds: branch.Nothing}
	case err != nil:
		return failure(err)
	case forced == nil:
		return branch.Report{}
	}
	return branch.Report{Holds: branch.Forced, Forced: forced}
}

// readForced returns the branch's forced decision, and whether it has yet to be reported.
func (w *Worker[Tx]) readForced(ctx context.Context, key protocol.BranchKey) (forced *protocol.Forced, open bool, err error) {
	stored, err := w.Resource.Read(ctx, beside(key, capability.ForcedSuffix))
	if errors.Is(err, resource.ErrNoMarker) {
		return nil, false, nil
	}
	if err != nil {
		return nil, false, err
	}
	d, err := detailOf(stored)
	return d.Forced, d.Forced != nil && stored.State == resource.StateForced, err
}

// checkNotForced stops a second run of a branch. A forced rollback frees the key a moment before it writes the
// marker that bars the work. A late copy of the prepare that ran in that moment could be committed, although the
// first run's results were reported. The caller holds the claim, so any decision that freed the key is stored by
// now.
func (w *Worker[Tx]) checkNotForced(ctx context.Context, s *session[Tx], key protocol.BranchKey) error {
	if seen, ok := s.Session.(capability.Unforced); ok && seen.Unforced() {
		return nil
	}
	forced, _, err := w.readForced(ctx, key)
	if err == nil && forced != nil {
		return &Refusal{Code: protocol.ReasonInterrupted, Message: "a decision was forced on the branch"}
	}
	return err
}

// retireForced lets the marker of a forced decision be swept, now that the journal has the decision.
func (w *Worker[Tx]) retireForced(ctx context.Context, key protocol.BranchKey) branch.Report {
	forced, open, err := w.readForced(ctx, key)
	if err == nil && open {
		err = w.replaceForced(ctx, key, forced)
	}
	if err != nil {
		return failure(err)
	}
	return branch.Report{Holds: branch.Nothing}
}

func (w *Worker[Tx]) replaceForced(ctx context.Context, key protocol.BranchKey, forced *protocol.Forced) error {
	s, err := w.Resource.Begin(ctx, resource.Claim{
		Key: beside(key, capability.ForcedSuffix), From: resource.StateForced, LockWait: time.Second, OnePhase: true,
	})
	if errors.Is(err, resource.ErrMarked) {
		return nil
	}
	if err != nil {
		return err
	}
	return s.Commit(ctx, marker(resource.StateNote, detail{Forced: forced}))
}
