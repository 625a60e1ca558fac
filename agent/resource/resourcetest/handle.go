package resourcetest

import (
	"context"
	"slices"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Handle is an open resource, with methods that end the test when they fail.
type Handle[Tx any] struct {
	resource.Resource[Tx]
	Traits resource.Traits

	t     *testing.T
	store Store[Tx]
	owner resource.Owner
	reads int
}

// Open opens a new handle on the store, and closes it when the test ends.
func Open[Tx any](t *testing.T, store Store[Tx], owner resource.Owner) *Handle[Tx] {
	t.Helper()
	h := &Handle[Tx]{Resource: store.New(t), t: t, store: store, owner: owner}
	h.open()
	t.Cleanup(func() {
		if err := h.Close(); err != nil {
			t.Errorf("Close: %v", err)
		}
	})
	return h
}

func (h *Handle[Tx]) open() {
	h.t.Helper()
	var err error
	h.Traits, err = h.Open(h.ctx(), h.owner)
	Want(h.t, "Open", err, nil)
}

// ctx bounds a call, so that a resource that hangs fails the test.
func (h *Handle[Tx]) ctx() context.Context {
	ctx, cancel := context.WithTimeout(h.t.Context(), waitLimit)
	h.t.Cleanup(cancel)
	return ctx
}

// Reopen closes the resource and opens it again.
func (h *Handle[Tx]) Reopen() {
	h.t.Helper()
	Want(h.t, "Close", h.Close(), nil)
	h.open()
}

// endOnce lets the test's cleanup roll back a session that a failure left open.
type endOnce[Tx any] struct {
	resource.Session[Tx]
	ended bool
}

func (s *endOnce[Tx]) Prepare(ctx context.Context, marker resource.Marker) error {
	s.ended = true
	return s.Session.Prepare(ctx, marker)
}

func (s *endOnce[Tx]) Commit(ctx context.Context, marker resource.Marker) error {
	s.ended = true
	return s.Session.Commit(ctx, marker)
}

func (s *endOnce[Tx]) Rollback(ctx context.Context) {
	if !s.ended {
		s.ended = true
		s.Session.Rollback(ctx)
	}
}

// Start begins a session and adds one to each of the counters. The session is rolled
// back if it is still open when the test ends.
func (h *Handle[Tx]) Start(claim resource.Claim, counters ...string) resource.Session[Tx] {
	h.t.Helper()
	ctx, session := h.ctx(), new(endOnce[Tx])
	Want(h.t, "Begin", Patiently(func() (err error) {
		session.Session, err = h.Begin(ctx, claim)
		return err
	}), nil)
	h.t.Cleanup(func() { session.Rollback(context.Background()) })
	for _, counter := range counters {
		Want(h.t, "Write", h.store.Write(ctx, session.Tx(), counter, 1), nil)
	}
	return session
}

// WantRefusal checks that Begin returns one of the allowed errors.
func (h *Handle[Tx]) WantRefusal(claim resource.Claim, allowed ...error) {
	h.t.Helper()
	session, err := h.Begin(h.ctx(), claim)
	if err == nil {
		session.Rollback(h.ctx())
	}
	Want(h.t, "Begin", err, allowed...)
}

// MustCommit commits a session that adds one to each of the counters.
func (h *Handle[Tx]) MustCommit(claim resource.Claim, marker resource.Marker, counters ...string) {
	h.t.Helper()
	Want(h.t, "Commit", h.Start(claim, counters...).Commit(h.ctx(), marker), nil)
}

// MustPrepare prepares a session that adds one to each of the counters.
func (h *Handle[Tx]) MustPrepare(claim resource.Claim, marker resource.Marker, counters ...string) {
	h.t.Helper()
	Want(h.t, "Prepare", h.Start(claim, counters...).Prepare(h.ctx(), marker), nil)
}

// WantFinish finishes a branch, retrying as [Patiently] does, and checks the answer.
func (h *Handle[Tx]) WantFinish(key protocol.BranchKey, commit bool, allowed ...error) {
	h.t.Helper()
	ctx := h.ctx()
	Want(h.t, "Finish", Patiently(func() error { return h.Finish(ctx, key, commit) }), allowed...)
}

// MustMark stores a marker under a key that has none.
func (h *Handle[Tx]) MustMark(key protocol.BranchKey, marker resource.Marker) {
	h.t.Helper()
	stored, err := h.mark(h.ctx(), key, marker)
	Want(h.t, "Mark", err, nil)
	wantMarker(h.t, "the answer of Mark", stored, marker)
}

func (h *Handle[Tx]) mark(ctx context.Context, key protocol.BranchKey, marker resource.Marker) (stored resource.Marker, err error) {
	err = Patiently(func() (err error) {
		stored, err = h.Mark(ctx, key, marker)
		return err
	})
	return stored, err
}

// MustSweep sweeps, retrying as [Patiently] does.
func (h *Handle[Tx]) MustSweep(watermark resource.Watermark) {
	h.t.Helper()
	ctx := h.ctx()
	Want(h.t, "Sweep", Patiently(func() error { return h.Sweep(ctx, watermark) }), nil)
}

// MustRecover returns what Recover lists.
func (h *Handle[Tx]) MustRecover() resource.Recovery {
	h.t.Helper()
	found, err := h.Recover(h.ctx())
	Want(h.t, "Recover", err, nil)
	return found
}

// WantMarker checks the marker of a key.
func (h *Handle[Tx]) WantMarker(key protocol.BranchKey, want resource.Marker) {
	h.t.Helper()
	got, err := h.Read(h.ctx(), key)
	Want(h.t, "Read", err, nil)
	wantMarker(h.t, "the marker", got, want)
}

// WantNoMarker checks that a key has no marker.
func (h *Handle[Tx]) WantNoMarker(key protocol.BranchKey) {
	h.t.Helper()
	_, err := h.Read(h.ctx(), key)
	Want(h.t, "Read", err, resource.ErrNoMarker)
}

// WantPrepared checks that exactly the claims are prepared, with their peers.
func (h *Handle[Tx]) WantPrepared(claims ...resource.Claim) {
	h.t.Helper()
	prepared := h.MustRecover().Prepared
	for _, claim := range claims {
		matches := func(p resource.Prepared) bool { return p.Key == claim.Key && slices.Equal(p.Peers, claim.Peers) }
		if !slices.ContainsFunc(prepared, matches) {
			h.t.Fatalf("Recover lists %v as prepared, without %v and its peers %q", prepared, claim.Key, claim.Peers)
		}
	}
	if len(prepared) != len(claims) {
		h.t.Fatalf("Recover lists %v as prepared, want %d branches", prepared, len(claims))
	}
}

// WantCounter checks the committed value of a counter.
func (h *Handle[Tx]) WantCounter(counter string, want int64) {
	h.t.Helper()
	got, err := h.counter(counter)
	Want(h.t, "reading counter "+counter, err, nil)
	if got != want {
		h.t.Fatalf("counter %s is %d, want %d", counter, got, want)
	}
}

func (h *Handle[Tx]) counter(counter string) (int64, error) {
	h.t.Helper()
	h.reads++
	key := Key(h.reads)
	key.Journal = "00000000000000aa" // No check gives this journal a watermark.
	session := h.Start(claimOf(key))
	defer session.Rollback(h.ctx())
	return h.store.Read(h.ctx(), session.Tx(), counter)
}

func (h *Handle[Tx]) isConflict(err error) bool {
	return err != nil && (isAny(err, resource.ErrConflict) || h.Traits.IsConflict != nil && h.Traits.IsConflict(err))
}

// end ends a session with Prepare and Finish if prepare is set and the resource can prepare, and otherwise with
// Commit.
func (h *Handle[Tx]) end(ctx context.Context, session resource.Session[Tx], key protocol.BranchKey, prepare bool) error {
	if !prepare || !h.Traits.CanPrepare {
		return session.Commit(ctx, committed())
	}
	if err := session.Prepare(ctx, committed()); err != nil {
		return err
	}
	return Patiently(func() error { return h.Finish(ctx, key, true) })
}

// work adds one to a counter under a claim, and repeats that after a conflict as an
// agent would. Any goroutine may call it.
func (h *Handle[Tx]) work(ctx context.Context, claim resource.Claim, counter string, prepare bool) error {
	return Patiently(func() error {
		session, err := h.Begin(ctx, claim)
		if err != nil {
			return err
		}
		if err = h.store.Write(ctx, session.Tx(), counter, 1); err != nil {
			session.Rollback(ctx)
		} else {
			err = h.end(ctx, session, claim.Key, prepare)
		}
		if h.isConflict(err) {
			return resource.ErrConflict
		}
		return err
	})
}
