package sim

import (
	"context"
	"errors"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// database is the memory resource behind a connection that is slow and may break. Every call lets
// the rest of the world run before and after it.
type database struct {
	world *world
	*memory.Resource
}

var errBroken = errors.New("the connection broke")

func (w *world) roundTrip() bool {
	if w.strikes(w.lateness / 4) {
		return w.current.sleep(w.upTo(4 * time.Second))
	}
	return w.current.sleep(w.upTo(3 * time.Millisecond))
}

// remotely runs a call at the database. If the connection breaks, the call has not run, has run, or
// runs later. Lost runs when it never will.
func (w *world) remotely(call func() error, lost func()) error {
	if !w.roundTrip() {
		lost()
		return errDead
	}
	if w.strikes(w.trouble) {
		switch w.random.IntN(3) {
		case 0:
			lost()
		case 1:
			w.marks["a database call whose result is unknown"]++
			_ = call()
		default:
			w.after(w.upTo(linkTimeout), func() { _ = call() })
		}
		return errBroken
	}
	err := call()
	if !w.roundTrip() {
		return errDead
	}
	return err
}

func nothing() {}

func (d database) Begin(ctx context.Context, claim resource.Claim) (resource.Session[*memory.Tx], error) {
	if !d.world.roundTrip() || d.world.strikes(d.world.trouble) {
		return nil, errBroken
	}
	begun, err := d.Resource.Begin(ctx, claim)
	if err != nil {
		return nil, err
	}
	return session{d.world, begun}, nil
}

func (d database) Finish(ctx context.Context, key protocol.BranchKey, commit bool) error {
	return d.world.remotely(func() error { return d.Resource.Finish(ctx, key, commit) }, nothing)
}

func (d database) Mark(ctx context.Context, key protocol.BranchKey, marker resource.Marker) (resource.Marker, error) {
	var stored resource.Marker
	err := d.world.remotely(func() (err error) {
		stored, err = d.Resource.Mark(ctx, key, marker)
		return err
	}, nothing)
	return stored, err
}

func (d database) Read(ctx context.Context, key protocol.BranchKey) (resource.Marker, error) {
	if !d.world.roundTrip() || d.world.strikes(d.world.trouble) {
		return resource.Marker{}, errBroken
	}
	return d.Resource.Read(ctx, key)
}

func (d database) Recover(ctx context.Context) (resource.Recovery, error) {
	found, err := d.Resource.Recover(ctx)
	// The list is out of date by the time that it arrives.
	if len(found.Prepared)+len(found.Open) > 0 && !d.world.roundTrip() {
		return found, errDead
	}
	return found, err
}

type session struct {
	world *world
	resource.Session[*memory.Tx]
}

func (s session) end(ctx context.Context, end func(context.Context, resource.Marker) error, marker resource.Marker) error {
	err := s.world.remotely(func() error { return end(ctx, marker) }, func() { s.Rollback(ctx) })
	if errors.Is(err, resource.ErrStale) {
		s.world.marks["work from below the watermark"]++
	}
	return err
}

func (s session) Prepare(ctx context.Context, marker resource.Marker) error {
	return s.end(ctx, s.Session.Prepare, marker)
}

func (s session) Commit(ctx context.Context, marker resource.Marker) error {
	return s.end(ctx, s.Session.Commit, marker)
}
