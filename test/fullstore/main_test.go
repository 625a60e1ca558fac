// Package fullstore_test fills a small store, and checks that what was admitted finishes. It moves megabytes within a short
// retention time, for which the race detector would make it too slow.
package fullstore_test

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"flag"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	natsjs "github.com/nats-io/nats.go/jetstream"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestMain(m *testing.M) {
	// These tests mostly wait for the retention time, so more of them can run than there are cores.
	_ = flag.Set("test.parallel", "4")
	m.Run()
}

const (
	ns   = subjects.Default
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
	url := StartNATS(t, func(o *server.Options) { o.JetStreamMaxStore = room }).ClientURL()
	env := testenv.NewAt(t, url, coordinator.Config{
		MaxStoreBytes: room, Retention: retention, Logger: Quiet, TracerProvider: noop.NewTracerProvider(),
	})
	b := &backlog{Env: env, t: t, gate: New(t, env, "gate"), other: New(t, env, "other"), sent: memory.NewStore()}
	mail := testenv.Agent(env, "mail", memory.New(b.sent))
	agent.Handle(mail, "send", func(ctx context.Context, tx *memory.Tx, in letter) (string, error) {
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
				saga := protocol.Transaction{Steps: []protocol.Step{b.gate.Move(1).As("gate"), send}}
				if _, err := b.Client().Start(ctx, saga); err != nil {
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
	b.Eventually("all that was admitted has finished", func() bool { return Unfinished(b.t, b.Env) == 0 })
	Equal(b.t, "sagas that have passed the gate", b.gate.Change(1), b.admitted.Load())
	sent := int64(0)
	for number := range b.admitted.Load() + 32 {
		sent += b.sent.Get(fmt.Sprint(number))
	}
	Equal(b.t, "letters", sent, b.admitted.Load())
	b.Eventually("new work is taken", func() bool { return Got(b.Client().Commit(Context(b.t), "", b.other.Move(1))).Err == nil })
}

func (b *backlog) journal() natsjs.StreamState {
	js, err := natsjs.New(b.Conn())
	Succeeds(b.t, err)
	stream, err := js.Stream(Context(b.t), ns.JournalStream(0))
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
