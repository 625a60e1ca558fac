package sim

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/capability"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// database is the memory resource behind a connection that is slow and may break. Every call lets
// the rest of the world run before and after it.
type database struct {
	agent *agent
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
	if !d.agent.roundTrip() || d.agent.strikes(d.agent.trouble) {
		return nil, errBroken
	}
	begun, err := d.Resource.Begin(ctx, claim)
	if err != nil {
		return nil, err
	}
	return &session{database: d, claim: claim, Session: begun}, nil
}

func (d database) Finish(ctx context.Context, key protocol.BranchKey, commit bool) error {
	a := d.agent
	return a.remotely(func() error {
		stranded := a.stranded[key]
		err := a.write(d.Resource, func(handle *memory.Resource) error {
			delete(a.stranded, key)
			return handle.Finish(ctx, key, commit || stranded)
		})
		if err == nil && stranded {
			return resource.ErrNotPrepared
		}
		return err
	}, nothing)
}

func (d database) Mark(ctx context.Context, key protocol.BranchKey, marker resource.Marker) (resource.Marker, error) {
	var stored resource.Marker
	err := d.agent.remotely(func() (err error) {
		if stored, err = d.read(ctx, key); !errors.Is(err, resource.ErrNoMarker) {
			return err
		}
		stored = marker
		return d.agent.write(d.Resource, func(handle *memory.Resource) error {
			_, err := handle.Mark(ctx, key, marker)
			return err
		})
	}, nothing)
	return stored, err
}

func (d database) Read(ctx context.Context, key protocol.BranchKey) (resource.Marker, error) {
	if !d.agent.roundTrip() || d.agent.strikes(d.agent.trouble) {
		return resource.Marker{}, errBroken
	}
	return d.read(ctx, key)
}

func (d database) read(ctx context.Context, key protocol.BranchKey) (resource.Marker, error) {
	stored, err := d.Resource.Read(ctx, key)
	if err != nil {
		return stored, err
	}
	return stored, d.agent.confirm()
}

func (d database) Sweep(ctx context.Context, watermark resource.Watermark) error {
	return d.agent.write(d.Resource, func(handle *memory.Resource) error { return handle.Sweep(ctx, watermark) })
}

// SweepExcept implements capability.Keeper.
func (d database) SweepExcept(ctx context.Context, watermark resource.Watermark, from string, keep []string) error {
	if len(keep) > 0 {
		d.agent.marks["a watermark with exceptions"]++
	}
	return d.agent.remotely(func() error {
		d.agent.sweptInUse = d.agent.store.Held() > 0
		return d.agent.write(d.Resource, func(handle *memory.Resource) error { return handle.SweepExcept(ctx, watermark, from, keep) })
	}, nothing)
}

func (d database) Recover(ctx context.Context) (resource.Recovery, error) {
	found, err := d.Resource.Recover(ctx)
	for i, prepared := range found.Prepared {
		found.Prepared[i].OnePhase = d.agent.stranded[prepared.Key]
	}
	// The list is out of date by the time that it arrives.
	if len(found.Prepared)+len(found.Open) > 0 && !d.agent.roundTrip() {
		return found, errDead
	}
	return found, err
}

type session struct {
	database database
	claim    resource.Claim
	resource.Session[*memory.Tx]
	// further has the markers of the steps that share it.
	further []resource.Stored
}

func sharer(s resource.Session[*memory.Tx]) capability.Sharer {
	return s.(capability.Sharer) //nolint:forcetypeassert // Every session of package memory is a Sharer.
}

// Share implements capability.Sharer.
func (s *session) Share(ctx context.Context, keys []protocol.BranchKey) ([]bool, error) {
	if a := s.database.agent; !a.roundTrip() || a.strikes(a.trouble) {
		return nil, errBroken
	}
	return sharer(s.Session).Share(ctx, keys)
}

// EndStep implements capability.Sharer.
func (s *session) EndStep(context.Context) error {
	if a := s.database.agent; a.strikes(a.trouble) {
		return resource.ErrAborted
	}
	return nil
}

// MarkToo implements capability.Sharer.
func (s *session) MarkToo(key protocol.BranchKey, marker resource.Marker) {
	s.further = append(s.further, resource.Stored{Key: key, Marker: marker})
}

// SetPeers implements capability.PeerKeeper.
func (s *session) SetPeers(peers []string) {
	s.claim.Peers = peers
	s.Session.(capability.PeerKeeper).SetPeers(peers) //nolint:forcetypeassert // That of package memory is one.
}

func (s *session) Prepare(ctx context.Context, marker resource.Marker) error {
	if s.claim.OnePhase {
		s.database.agent.fail("a session for one phase is prepared")
	}
	return s.end(ctx, marker, true, false)
}

func (s *session) Commit(ctx context.Context, marker resource.Marker) error {
	a := s.database.agent
	// Only MariaDB does this, where steps share nothing.
	if !a.declaration.CanPrepare || len(s.further) > 0 || !a.strikes(a.stranding) {
		return s.end(ctx, marker, false, false)
	}
	a.marks["one-phase work that comes back prepared"]++
	return cmp.Or(s.end(ctx, marker, true, true), errBroken)
}

func (s *session) end(ctx context.Context, marker resource.Marker, prepare, strands bool) error {
	a, ending := s.database.agent, s.Session
	changes := a.changes[s.Tx()]
	err := a.remotely(func() error {
		return a.write(s.database.Resource, func(handle *memory.Resource) (err error) {
			if ending == nil {
				// The standby does the work again.
				ending, _ = handle.Begin(ctx, s.claim)
				_, _ = sharer(ending).Share(ctx, nil)
				for _, c := range changes {
					_, _ = ending.Tx().Add(ended, c.counter, c.by)
				}
			}
			for _, stored := range s.further {
				sharer(ending).MarkToo(stored.Key, stored.Marker)
			}
			end := ending.Commit
			if prepare {
				end = ending.Prepare
			}
			ending, err = nil, end(ctx, marker)
			if err == nil && strands {
				a.stranded[s.claim.Key] = true
			}
			return err
		})
	}, func() { s.Rollback(ctx) })
	if errors.Is(err, resource.ErrStale) {
		a.marks["work from below the watermark"]++
	}
	return err
}
