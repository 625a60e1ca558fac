package shard

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// replayer replays the journal into an engine and the index.
type replayer struct {
	*jetstream.Follower
	shard      *Shard
	journal    *jetstream.Journal
	engine     *engine.Engine
	identity   string
	checkpoint uint64
	live       *format.Live
	// unexported is the time from which the spans that earlier owners ended may have been lost before their export.
	unexported time.Time
}

var errDiverged = errors.New("the journal is not the one that was read before")

// flushAt is how many finished transactions may wait in memory for the index.
const flushAt = 50_000

// exportLag is how long an ended span may wait to be exported. It is three times the default of OpenTelemetry's SDK.
const exportLag = 15 * time.Second

// open opens the journal, and returns a replayer that starts at the latest checkpoint, or earlier if the index is
// behind.
func (s *Shard) open(ctx context.Context) (*replayer, error) {
	if _, err := s.Link.EnsureLayout(ctx, s.Shards, s.Storage); err != nil {
		return nil, err
	}
	journal, err := s.Link.OpenJournal(ctx, s.number, s.Storage)
	if err != nil {
		return nil, err
	}
	first, last, err := journal.Bounds(ctx)
	if err != nil {
		return nil, err
	}
	latest := jetstream.JournalFrame{Checkpoint: 1}
	if last > 0 {
		if latest, err = journal.Get(ctx, last); err != nil && first <= last {
			return nil, err
		}
	}
	if noted := journal.NotedCheckpoint(latest.Identity); noted <= last {
		latest.Checkpoint = max(latest.Checkpoint, noted)
	}
	if latest.Checkpoint < first {
		return nil, fmt.Errorf("%w: the journal of shard %d was purged by hand, and has lost decisions: "+
			"restore it, or delete its stream to start anew",
			jetstream.ErrIncompatible, s.number)
	}
	if err := s.checkIndex(ctx, journal, latest, first); err != nil {
		return nil, err
	}
	from := max(first, min(latest.Checkpoint, s.archive.Position().Sequence+1))
	return &replayer{
		Follower: journal.Follow(from), shard: s, journal: journal,
		engine: engine.New(s.Engine, s.archive), live: &format.Live{},
	}, nil
}

// checkIndex resets the index if it does not belong to the journal. An index that is ahead of the journal is evidence
// of a restore, so its position is added to s.lost.
func (s *Shard) checkIndex(ctx context.Context, journal *jetstream.Journal, latest jetstream.JournalFrame, first uint64) error {
	at := s.archive.Position()
	if s.archive.Err() != nil || at.Journal != latest.Identity || at.Sequence < first {
		return s.archive.Reset()
	}
	frame, err := journal.Get(ctx, at.Sequence)
	if err != nil && !errors.Is(err, jetstream.ErrNoFrame) {
		return err
	}
	if frame.Epoch == at.Epoch {
		return nil
	}
	s.lost = append(s.lost, at)
	return s.archive.Reset()
}

func (r *replayer) catchUp(ctx context.Context) error {
	_, last, err := r.journal.Bounds(ctx)
	if err != nil {
		return err
	}
	if last+1 < r.Next {
		return errDiverged
	}
	return r.ReadTo(ctx, last, r.apply)
}

func (r *replayer) apply(frame jetstream.JournalFrame) error {
	if r.identity != "" && r.identity != frame.Identity {
		return errDiverged
	}
	entries, err := decodeEntries(frame)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		r.live.Add(entry, frame.Sequence, len(frame.Entries)/len(entries))
		if entry.Kind == format.EntryBarrier && entry.Millis != 0 {
			r.unexported = time.UnixMilli(entry.Millis)
		} else if entry.Kind != format.EntryClaim {
			r.unexported = frame.Time.Add(-exportLag)
		}
		if err := r.engine.Replay(entry, frame.Sequence); err != nil {
			return fmt.Errorf("%w: %w", jetstream.ErrIncompatible, err)
		}
	}
	r.identity, r.checkpoint = frame.Identity, frame.Checkpoint
	if r.shard.archive.Add(entries, r.shard.sighting(frame), frame.Time) >= flushAt {
		if err := r.shard.archive.Flush(); err != nil {
			return errors.Join(errDiverged, err)
		}
	}
	return nil
}

func (s *Shard) sighting(frame jetstream.JournalFrame) protocol.Sighting {
	position := protocol.Position{Epoch: frame.Epoch, Sequence: frame.Sequence}
	return protocol.Sighting{Journal: frame.Identity, Shard: s.number, Position: position}
}
