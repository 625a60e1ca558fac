package release_test

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/command/backup"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

var record = flag.String("record", "", "record a store in this new folder of testdata, such as store-3")

// recordStore leaves work of every kind in a deployment, and writes its streams, its databases and
// its traffic to a folder.
func recordStore(t *testing.T, dir string) {
	Succeeds(t, os.Mkdir(dir, 0o750))
	stores := map[string]Store{"a": NewStore(t, SQLite), "b": NewStore(t, SQLite)}
	env := testenv.NewWith(t, coordinator.Config{Retention: 20 * time.Second})
	tap, ctx, client := NewTap(t, env), Context(t), env.Client()
	inboxes, err := env.Conn().SubscribeSync("_INBOX.>")
	Succeeds(t, err)
	a, b := stores["a"].Serve(env, "a", agent.Config{}), stores["b"].Serve(env, "b", agent.Config{})
	js := newOrders(t, env.Conn())
	start := func(id string, tx protocol.Transaction, state protocol.State) {
		tx.ID = id
		_, err := client.Start(ctx, tx)
		Succeeds(t, err)
		UntilState(t, env, id, state)
	}
	branches := func(calls ...protocol.Branch) protocol.Transaction {
		return protocol.Transaction{Branches: calls, Options: protocol.Options{LastAgent: protocol.NoLastAgent}}
	}
	steps := func(steps ...protocol.Step) protocol.Transaction { return protocol.Transaction{Steps: steps} }
	failing := func(context.Context, Move) error { return os.ErrClosed }

	crashed := b.Participant().CrashAt(testenv.AfterCommit)
	start("damaged", protocol.Transaction{Branches: []protocol.Branch{b.Move(1)}}, protocol.StateLastAgentPending)
	Reaches(t, crashed)
	_, err = client.Operator("ops").Force(ctx, "damaged", protocol.RolledBack)
	Succeeds(t, err)
	b.Participant().Restart()
	Until(t, env, "damaged", "is damaged", func(r protocol.Result) bool { return r.Outcome == protocol.Damaged })
	Succeeds(t, client.Manager().End(ctx, conversation(t, client, a.Call("reserve", 2))))
	_, err = client.Manager().Prepare(ctx, "managed")
	Succeeds(t, err)
	env.Eventually("unfinished work has been moved forward", func() bool {
		return slices.ContainsFunc(tap.Messages(subjects.Default.Journal(0)), func(m *nats.Msg) bool {
			return bytes.Contains(m.Data, []byte(`"kind":"history"`))
		})
	})

	for id, tx := range finishedWork(a, b) {
		tx.ID = id
		_, _ = client.Submit(ctx, tx)
	}
	job, err := client.OpenJob(ctx, "nightly", coordinator.JobConfig{})
	Succeeds(t, err)
	Got(job.Submit(ctx, protocol.Transaction{
		Branches: []protocol.Branch{a.Move(8)}, Options: protocol.Options{CommitID: "row 1"},
	})).Is(t, protocol.Committed)

	a.On("confirm", failing)
	a.On("compensate", failing)
	start("committing", branches(a.Call("reserve", 16)), protocol.StateCommitting)
	start("compensating", steps(a.Move(1).As("hold"), a.Move(-5000).As("no")), protocol.StateCompensating)
	start("two-phase step", steps(protocol.Step{
		Pivot: true, Branches: []protocol.Branch{a.Call("reserve", 32), b.Call("reserve", 32)},
	}), protocol.StateRunning)
	b.On("final", func(ctx context.Context, in Move) error {
		below, err := client.Join(ctx)
		if err != nil {
			return err
		}
		return below.AtCommit(a.Call("reserve", in.Amount))
	})
	start("tree", protocol.Transaction{Branches: []protocol.Branch{b.Call("final", 64)}}, protocol.StateCommitting)
	b.On("move", func(ctx context.Context, _ Move) error {
		token, err := agent.AnswerLater(ctx)
		Succeeds(t, os.WriteFile(filepath.Join(dir, "token.txt"), []byte(token), 0o600))
		return err
	})
	start("answers later", steps(b.Move(128).As("approve")), protocol.StateRunning)
	Until(t, env, "answers later", "waits", func(r protocol.Result) bool { return r.Steps[0].State == protocol.StateAwaitingAnswer })
	b.On("move", nil)
	startWaitingWork(t, env, b)

	crashed = b.Participant().CrashAt(testenv.AfterCommit)
	start("in doubt", protocol.Transaction{
		Branches: []protocol.Branch{a.Call("reserve", 256), b.Move(256)}, Publish: placed(),
	}, protocol.StateLastAgentPending)
	Reaches(t, crashed)
	start("preparing", branches(a.Call("reserve", 512), b.Call("reserve", 512)), protocol.StatePreparing)
	start("running", steps(b.Move(1024).As("give")), protocol.StateRunning)
	env.Coordinator().Crash()
	a.Participant().Crash()
	_, err = client.Enqueue(ctx, protocol.Transaction{ID: "queued", Steps: []protocol.Step{b.Move(8192).As("give")}})
	Succeeds(t, err)

	var lines []byte
	for _, line := range dumpStreams(t, js) {
		lines = appendLine(t, lines, line)
	}
	Succeeds(t, os.WriteFile(filepath.Join(dir, "streams.jsonl"), lines, 0o600))
	_, err = backup.Take(ctx, linkOf(t, env.Conn()), filepath.Join(dir, "backup"))
	Succeeds(t, err)
	for name, store := range stores {
		_, err := store.DB.ExecContext(ctx, "VACUUM INTO ?", filepath.Join(dir, name+".db"))
		Succeeds(t, err)
	}
	traffic := tap.Messages("")
	for msg, err := inboxes.NextMsg(time.Millisecond); err == nil; msg, err = inboxes.NextMsg(time.Millisecond) {
		traffic = append(traffic, msg)
	}
	writeWire(t, traffic, dir)
}

func conversation(t *testing.T, client *coordinator.Client, call protocol.Branch) *coordinator.Conversation {
	t.Helper()
	v, err := client.Manager().Start(Context(t), "managed", protocol.Options{})
	Succeeds(t, err)
	_, err = v.Call(Context(t), call)
	Succeeds(t, err)
	return v
}

func dumpStreams(t *testing.T, js natsjs.JetStream) (lines []stored) {
	t.Helper()
	for _, name := range []string{subjects.Default.RegistryStream(), subjects.Default.JournalStream(0), subjects.Default.QueueStream()} {
		stream, err := js.Stream(t.Context(), name)
		Succeeds(t, err)
		config := stream.CachedInfo().Config
		config.Metadata, config.FirstSeq = nil, stream.CachedInfo().State.FirstSeq
		lines = append(lines, stored{Stream: &config})
		for sequence := range stream.CachedInfo().State.LastSeq {
			if msg, err := stream.GetMsg(t.Context(), sequence+1); err == nil {
				if !utf8.Valid(msg.Data) {
					t.Fatalf("frame %d of %s is compressed, and a recording holds only text: record again", sequence+1, name)
				}
				lines = append(lines, stored{Subject: msg.Subject, Header: msg.Header, Data: string(msg.Data)})
			}
		}
	}
	return lines
}

func appendLine[T any](t *testing.T, lines []byte, value T) []byte {
	t.Helper()
	line, err := json.Marshal(value)
	Succeeds(t, err)
	return append(append(lines, line...), '\n')
}

// writeWire keeps one message of each type, verb and set of fields.
func writeWire(t *testing.T, traffic []*nats.Msg, dir string) {
	t.Helper()
	samples := map[string]sample{}
	for _, msg := range traffic {
		for line := range bytes.Lines(msg.Data) {
			var fields map[string]json.RawMessage
			class := "response"
			if tokens := strings.Split(msg.Subject, "."); tokens[0] == string(subjects.Default) {
				class = tokens[1]
			}
			if json.Unmarshal(line, &fields) != nil || wireTypes[class] == nil ||
				(class == "response" && (fields["type"] != nil || fields["stream"] != nil || fields["kind"] != nil)) {
				continue
			}
			shape := fmt.Sprintf("%s %s%s %s", class, fields["kind"], fields["verb"], slices.Sorted(maps.Keys(fields)))
			samples[shape] = sample{class, bytes.TrimSpace(line)}
		}
	}
	var lines []byte
	for _, key := range slices.Sorted(maps.Keys(samples)) {
		lines = appendLine(t, lines, samples[key])
	}
	Succeeds(t, os.WriteFile(filepath.Join(dir, "wire.jsonl"), lines, 0o600))
}
