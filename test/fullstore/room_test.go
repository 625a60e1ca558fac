package fullstore_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestAllThatWasAdmittedToAFullStoreFinishes(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		args, answer int
		away         bool
	}{
		"large arguments for an agent that is away": {40 << 10, 0, true},
		"large arguments for one that is slow":      {40 << 10, 0, false},
		"small sagas":                               {0, 0, true},
		"results that the store cannot hold":        {40 << 10, 40 << 10, false},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBacklog(t, briefRetention)
			release := b.gate.Participant().Restart
			if c.away {
				b.gate.GoesAway()
			} else {
				_, release = b.gate.Hold("move")
			}
			b.fill(math.MaxInt64, c.args, c.answer)
			Equal(t, "many were admitted", b.admitted.Load() > 60, true)
			if c.away {
				Got(b.Client().Saga(Context(t), "", b.other.Move(1).As(""))).Is(t, protocol.Completed)
			}
			b.movesAll()
			b.Coordinator().Crash()
			b.Coordinator().Restart()
			b.movesAll()
			release()
			b.drains()
		})
	}
}

func TestWaitingSagasAreStoredOnce(t *testing.T) {
	b := newBacklog(t, briefRetention)
	b.gate.GoesAway()
	b.fill(70, 40<<10, 0)
	Equal(t, "sagas", b.admitted.Load(), 70)
	once := b.journal().Bytes
	for range 3 {
		if most := b.movesAll(); most > once+once/2 {
			t.Errorf("the journal has grown from %d to %d bytes", once, most)
		}
		Succeeds(t, b.Coordinator().Ready())
	}
	b.gate.Participant().Restart()
	b.drains()
}

// forger writes to the journal as an earlier release did.
type forger struct {
	*jetstream.Journal
	t       *testing.T
	frame   jetstream.JournalFrame
	history format.History
	starts  []*format.Entry
}

func newForger(t *testing.T, env *testenv.Env) *forger {
	env.Coordinator().Crash()
	journal, err := LinkTo(t, env.URL()).OpenJournal(Context(t), 0, jetstream.Storage{})
	Succeeds(t, err)
	_, last, err := journal.Bounds(Context(t))
	Succeeds(t, err)
	f := &forger{Journal: journal, t: t}
	Succeeds(t, journal.Follow(1).ReadTo(Context(t), last, func(frame jetstream.JournalFrame) error {
		for line := range bytes.Lines(frame.Entries) {
			var entry format.Entry
			Succeeds(t, json.Unmarshal(line, &entry))
			if entry.Kind == format.EntryClaim {
				f.history.Claim(entry.Journal, protocol.Position{Epoch: entry.Epoch, Sequence: frame.Sequence}, entry.Millis)
			} else if entry.Saga != nil && entry.Saga.Start != nil {
				f.starts = append(f.starts, &entry)
			}
		}
		f.frame = frame
		return nil
	}))
	return f
}

// write reports whether there was room.
func (f *forger) write(entry *format.Entry) bool {
	line, err := codec.AppendLine(nil, entry)
	Succeeds(f.t, err)
	ctx, cancel := context.WithTimeout(f.t.Context(), 2*time.Second)
	defer cancel()
	f.frame.Sequence, f.frame.Entries = f.frame.Sequence+1, line
	if f.Append(ctx, f.frame) != nil {
		f.frame.Sequence--
		return false
	}
	return true
}

func TestStoreThatCheckpointsHaveFilledRecovers(t *testing.T) {
	b := newBacklog(t, time.Hour)
	b.gate.GoesAway()
	b.fill(70, 40<<10, 0)
	f := newForger(t, b.Env)
	for fits := true; fits; {
		began := f.frame.Sequence + 1
		for _, entry := range append([]*format.Entry{{Kind: format.EntryCheckpoint, History: &f.history}}, f.starts...) {
			fits = fits && f.write(entry)
		}
		if fits {
			f.frame.Checkpoint = began
			fits = f.write(&format.Entry{Kind: format.EntryCheckpointEnd})
		}
	}
	for f.write(&format.Entry{Kind: format.EntryBarrier}) {
		continue
	}
	b.Coordinator().Restart()
	b.gate.Participant().Restart()
	b.drains()
}

func TestSagaWhoseNamesTakeManyEscapesStopsNoShard(t *testing.T) {
	b := newBacklog(t, time.Hour)
	var steps []protocol.Step
	var names []string
	for i := range 68 {
		step := protocol.Call("mail", "send", letter{ID: "escapes", Answer: 3500}).As(fmt.Sprint(strings.Repeat("\x01", 60), i))
		step.After, step.NoCompensation = append([]string{}, names...), true
		steps, names = append(steps, step), append(names, step.Name)
	}
	_, err := b.Client().Start(Context(t), protocol.Transaction{ID: "s", Steps: steps})
	Fails(t, err, protocol.ErrInvalid, "with their escapes")

	// An earlier release took it.
	f := newForger(t, b.Env)
	Equal(t, "it fits", f.write(&format.Entry{Kind: format.EntrySaga, Saga: &format.SagaEntry{
		Attempt: uuid.Must(uuid.NewV7()).String(), Start: &format.SagaStart{ID: "s", Plan: steps, Started: time.Now()},
		SagaCourse: format.SagaCourse{State: protocol.StateRunning},
	}}), true)
	b.Coordinator().Restart()
	Equal(t, "outcome", b.Finished("s").Outcome, protocol.Completed)
	Equal(t, "steps that have run", b.sent.Get("escapes"), 68)
	b.Coordinator().Restart()
	Got(b.Client().Commit(Context(t), "", b.other.Move(1))).Is(t, protocol.Committed)
	Equal(t, "outcome after a restart", b.Finished("s").Outcome, protocol.Completed)
}
