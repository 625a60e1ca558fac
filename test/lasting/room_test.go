package lasting_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"
	natsjs "github.com/nats-io/nats.go/jetstream"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

const (
	room = 16 << 20
	// briefRetention still outlasts the repeats of a submit on a busy machine, which would otherwise end as unknown.
	briefRetention = 6 * time.Second
)

// backlog is a small store, in which sagas wait at the agent gate before they call the agent mail.
type backlog struct {
	*testenv.Env
	t           *testing.T
	gate, other *Bank
	sent        *memory.Store
	admitted    atomic.Int64
}

func newBacklog(t *testing.T, retention time.Duration) *backlog {
	t.Parallel()
	env := testenv.NewAt(t, startNATS(t, room), coordinator.Config{MaxStoreBytes: room, Retention: retention, Logger: Quiet, TracerProvider: noop.NewTracerProvider()})
	b := &backlog{Env: env, t: t, gate: New(t, env, "gate"), other: New(t, env, "other"), sent: memory.NewStore()}
	agent.Handle(testenv.Agent(env, "mail", memory.New(b.sent)), "send", func(ctx context.Context, tx *memory.Tx, in letter) (string, error) {
		_, err := tx.Add(ctx, in.ID, 1)
		return noise(in.Answer), err
	})
	return b
}

type letter struct {
	ID, Text string
	// Answer is the size of the result.
	Answer int
}

// noise is text that cannot be compressed much.
func noise(size int) string {
	blob := make([]byte, size*3/4)
	_, _ = rand.Read(blob)
	return base64.StdEncoding.EncodeToString(blob)
}

// fill starts sagas from many callers, until each is told busy or has started its share.
func (b *backlog) fill(most int64, args, answer int) {
	var callers sync.WaitGroup
	var next atomic.Int64
	ctx := Context(b.t)
	for range 8 {
		callers.Go(func() {
			for number := next.Add(1); number <= most; number = next.Add(1) {
				send := protocol.Call("mail", "send", letter{fmt.Sprint(number), noise(args), answer}).As("send")
				send.NoCompensation = true
				if _, err := b.Client().Start(ctx, protocol.Transaction{Steps: []protocol.Step{b.gate.Move(1).As("gate"), send}}); err != nil {
					Equal(b.t, "it is busy: "+err.Error(), errors.Is(err, protocol.ErrBusy), true)
					return
				}
				b.admitted.Add(1)
			}
		})
	}
	callers.Wait()
}

func (b *backlog) drains() {
	b.t.Helper()
	b.Eventually("all that was admitted has finished", func() bool { return unfinished(b.t, b.Env) == 0 })
	Equal(b.t, "sagas that have passed the gate", b.gate.Change(1), b.admitted.Load())
	sent := int64(0)
	for number := range b.admitted.Load() + 32 {
		sent += b.sent.Get(fmt.Sprint(number))
	}
	Equal(b.t, "letters", sent, b.admitted.Load())
	b.Eventually("new work is taken", func() bool { return Got(b.Client().Commit(Context(b.t), "", b.other.Move(1))).Err == nil })
}

func (b *backlog) journal() natsjs.StreamState {
	stream, err := streams(b.t, b.Env).Stream(Context(b.t), ns.JournalStream(0))
	Succeeds(b.t, err)
	return stream.CachedInfo().State
}

// movesAll waits until all that the journal now has is trimmed.
func (b *backlog) movesAll() (mostBytes uint64) {
	last := b.journal().LastSeq
	b.Eventually("the waiting sagas have been moved forward", func() bool {
		state := b.journal()
		mostBytes = max(mostBytes, state.Bytes)
		return state.FirstSeq > last
	})
	return mostBytes
}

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
				stop(t, b.Env, b.gate)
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
	stop(t, b.Env, b.gate)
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
	journal, err := linkTo(t, env.URL()).OpenJournal(Context(t), 0, jetstream.Storage{})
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
	stop(t, b.Env, b.gate)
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
		Attempt: uuid.Must(uuid.NewV7()).String(), Start: &format.SagaStart{ID: "s", Plan: steps, Started: time.Now()}, SagaCourse: format.SagaCourse{State: protocol.StateRunning},
	}}), true)
	b.Coordinator().Restart()
	Equal(t, "outcome", b.Finished("s").Outcome, protocol.Completed)
	Equal(t, "steps that have run", b.sent.Get("escapes"), 68)
	b.Coordinator().Restart()
	Got(b.Client().Commit(Context(t), "", b.other.Move(1))).Is(t, protocol.Committed)
	Equal(t, "outcome after a restart", b.Finished("s").Outcome, protocol.Completed)
}
