// Package shard is the driver of one shard's engine. It replays the journal as a standby, claims the journal when the
// peers prefer this coordinator, and then connects the engine to NATS and the clock.
package shard

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/internal/coord/archive"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/coord/peers"
	"github.com/syncpoint-go/syncpoint/internal/coord/registry"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/internal/wire/rpc"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Config has what the shards of one coordinator share. Every field but NotifyDir is required, and the caller must have
// filled in the defaults.
type Config struct {
	Engine       kernel.Config
	Shards       int
	Storage      jetstream.Storage
	Lease        time.Duration
	DrainTimeout time.Duration
	NotifyDir    string

	Link     *jetstream.Link
	Registry *registry.Registry
	Peers    *peers.Group
	Caller   *rpc.Caller
	Logger   *slog.Logger
	Tracer   trace.Tracer
	Meter    metric.Meter
}

// Shard is one shard in one coordinator.
type Shard struct {
	Config
	number  int
	archive *archive.Archive
	// lost has positions that this coordinator saw, and that the journal no longer has.
	lost []protocol.Sighting
	// slowClaims counts the consecutive claims that timed out. Each doubles the timeout of the next claim.
	slowClaims int

	mu    sync.Mutex
	owner *owner
	// notReady says why the shard is not ready while this coordinator does not own it. It is nil for a working standby.
	notReady error
}

// New returns a Shard, which does nothing until Run is called.
func New(config Config, number int, index *archive.Archive) *Shard {
	config.Engine.Shard, config.Engine.Shards, config.Logger = number, config.Shards, config.Logger.With("shard", number)
	return &Shard{Config: config, number: number, archive: index, notReady: errors.New("starting")}
}

// Run alternates between standing by and owning the shard until the context ends. It returns an error only if retrying
// cannot help.
func (s *Shard) Run(ctx context.Context) error {
	for tries := 0; ctx.Err() == nil; tries++ {
		started := time.Now()
		err := s.runOnce(ctx)
		s.Peers.Release(s.number)
		if errors.Is(err, jetstream.ErrIncompatible) {
			return err
		}
		if ctx.Err() != nil || err == nil {
			continue
		}
		s.setNotReady(err)
		if time.Since(started) > s.Lease {
			tries = 0
		}
		wait := backoff.Delay(s.Lease/16, s.Lease/4, tries)
		if errors.Is(err, jetstream.ErrFenced) {
			// The new owner's heartbeat must get here before this coordinator claims again.
			wait = s.Lease / 2
		}
		backoff.Wait(ctx, wait)
	}
	return nil
}

func (s *Shard) runOnce(ctx context.Context) error {
	r, err := s.open(ctx)
	if err != nil {
		return err
	}
	for {
		changed := s.Peers.Changed()
		err := r.catchUp(ctx)
		view := s.Peers.View(s.number)
		// A coordinator that cannot claim yet must not draw the shard away from its owner.
		s.Peers.Follow(s.number, err == nil && view.Settled)
		switch {
		case endsReplay(err):
			return err
		case err != nil:
			s.setNotReady(err)
		case view.Rival > 0:
			s.setNotReady(nil)
		case view.Settled && s.Peers.View(s.number).Preferred:
			return s.claim(ctx, r)
		default:
			s.setNotReady(errNoOwner)
		}
		if err := s.archive.Flush(); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-time.After(s.Lease / 4):
		case <-ctx.Done():
			return nil
		}
	}
}

// endsReplay reports whether a replay cannot go on from its present position after this error.
func endsReplay(err error) bool {
	return errors.Is(err, jetstream.ErrIncompatible) || errors.Is(err, errDiverged) ||
		errors.Is(err, jetstream.ErrNoFrame) || jetstream.IsGone(err)
}

var errNoOwner = errors.New("it has no owner yet")

func (s *Shard) setNotReady(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	isFailure := err != nil && !errors.Is(err, errNoOwner) && !errors.Is(err, context.Canceled)
	if isFailure && (s.notReady == nil || s.notReady.Error() != err.Error()) {
		s.Logger.Warn("the shard is not served here", "error", err)
	}
	s.notReady = err
}

// Ready returns nil while this coordinator serves the shard, or stands by for another coordinator that owns it.
func (s *Shard) Ready() error {
	s.mu.Lock()
	o, err := s.owner, s.notReady
	s.mu.Unlock()
	if o != nil {
		err = o.ready()
	}
	if err != nil {
		return fmt.Errorf("shard %d: %w", s.number, err)
	}
	return nil
}

func (s *Shard) claim(ctx context.Context, r *replayer) error {
	if err := s.Registry.Load(ctx); err != nil {
		return fmt.Errorf("read the registered agents: %w", err)
	}
	checkpoint := max(r.checkpoint, r.live.From())
	if s.slowClaims > 0 {
		if err := s.makeRoom(ctx, r, checkpoint); err != nil {
			return fmt.Errorf("make room for a claim: %w", err)
		}
	}
	entry := r.engine.Claim(randomName(8), randomName(4))
	entry.Millis = time.Now().UnixMilli()
	line, err := codec.Encode(entry)
	if err != nil {
		return err
	}
	frame := jetstream.JournalFrame{
		Sequence: r.Next, Identity: entry.Journal, Epoch: entry.Epoch, Checkpoint: checkpoint, Entries: append(line, '\n'),
	}
	// If the claim is stored despite a timeout, the next catch-up reads it like another coordinator's claim.
	claiming, cancel := context.WithTimeout(ctx, backoff.Delay(2*s.Lease, 32*s.Lease, s.slowClaims))
	defer cancel()
	if err := r.journal.Append(claiming, frame); err != nil {
		if claiming.Err() != nil {
			s.slowClaims++
		}
		return fmt.Errorf("claim the journal: %w", err)
	}
	s.slowClaims = 0
	frame.Time = time.Now()
	if err := r.apply(frame); err != nil {
		return err
	}
	s.Peers.Own(s.number, frame.Sequence)
	s.Logger.Info("this coordinator owns the shard", "journal", frame.Identity, "sequence", frame.Sequence)
	o := newOwner(ctx, s, r, frame)
	s.setOwner(o)
	defer s.setOwner(nil)
	return o.run(ctx)
}

func (s *Shard) setOwner(o *owner) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.owner, s.notReady = o, errNoOwner
}

func randomName(length int) string {
	name := make([]byte, length)
	_, _ = rand.Read(name)
	return hex.EncodeToString(name)
}

func decodeEntries(frame jetstream.JournalFrame) ([]*format.Entry, error) {
	var entries []*format.Entry
	for line := range bytes.Lines(frame.Entries) {
		entry := &format.Entry{}
		if err := codec.Decode(line, entry); err != nil {
			// Skipping the entry could drop a decision.
			return nil, fmt.Errorf("%w: sequence %d of the journal cannot be read: %w", jetstream.ErrIncompatible, frame.Sequence, err)
		}
		entries = append(entries, entry)
	}
	return entries, nil
}
