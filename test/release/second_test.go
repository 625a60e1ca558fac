package release_test

import (
	"encoding/json"
	"path/filepath"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/flow"
	"github.com/syncpoint-go/syncpoint/internal/command/backup"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// This file has what stores hold from the second on: functions, waits, labels, the queue and a backup.

const (
	firstStore                  = "store-1"
	proceed    flow.Signal[int] = "proceed"
)

var (
	parent = flow.Define[int64, int64]("host", "parent")
	child  = flow.Define[int64, int64]("host", "child")
	labels = protocol.LabelsOf(map[string]string{"tenant": "7"})
)

func hostFunctions(t *testing.T, env *testenv.Env) {
	t.Helper()
	host := agent.New(env.Conn(), "host", external.New(0), agent.Config{Logger: Quiet})
	move := func(f *flow.Run, name, bank string, amount int64) (int64, error) {
		return flow.Step(f, name, protocol.Op[Move, int64](bank, "move"), Move{Account: 1, Amount: amount})
	}
	agent.Host(host, child, func(f *flow.Run, amount int64) (int64, error) { return move(f, "give", "b", amount) })
	agent.Host(host, parent, func(f *flow.Run, amount int64) (int64, error) {
		if _, err := move(f, "before "+flow.NewID(f, "id"), "a", amount); err != nil {
			return 0, err
		}
		if _, err := flow.Child(f, "child", child, amount); err != nil {
			return 0, err
		}
		if _, err := proceed.Wait(f, 0); err != nil {
			return 0, err
		}
		return move(f, "after", "a", 2*amount)
	})
	ended := make(chan error, 1)
	go func() { ended <- host.Run(t.Context()) }()
	t.Cleanup(func() { Succeeds(t, <-ended) })
	env.Eventually("the host is ready", func() bool { return host.Ready() == nil })
}

func startWaitingWork(t *testing.T, env *testenv.Env, b *Bank) {
	t.Helper()
	hostFunctions(t, env)
	skipped := b.Move(1).As("skipped")
	skipped.When = json.RawMessage("false")
	sleeps := protocol.Transaction{ID: "sleeps", Options: protocol.Options{Labels: labels}, Steps: []protocol.Step{
		skipped, {Name: "nap", Sleep: protocol.Duration(time.Hour)}, b.Move(4096).As("give"),
	}}
	for _, tx := range []protocol.Transaction{sleeps, parent.Transaction("function", 2048)} {
		_, err := env.Client().Start(Context(t), tx)
		Succeeds(t, err)
	}
	Until(t, env, "function", "waits", func(r protocol.Result) bool { return r.Steps[len(r.Steps)-1].Name == string(proceed) })
}

// finishWaitingWork gives what that work and the queue's move at each bank.
func finishWaitingWork(t *testing.T, env *testenv.Env) (a, b int64) {
	t.Helper()
	hostFunctions(t, env)
	Succeeds(t, proceed.Send(Context(t), env.Client(), "function", 0))
	env.Advance(time.Hour)
	for _, id := range []string{"function", "sleeps", "queued"} {
		Equal(t, id, env.Finished(id).Outcome, protocol.Completed)
	}
	page, err := env.Client().List(Context(t), protocol.Filter{Labels: labels})
	Succeeds(t, err)
	Equal(t, "results with the label", len(page.Results), 1)
	return 2048 + 4096, 2048 + 4096 + 8192
}

func linkOf(t *testing.T, conn *nats.Conn) *jetstream.Link {
	t.Helper()
	link, err := jetstream.New(conn, subjects.Default, Quiet)
	Succeeds(t, err)
	return link
}

func TestEachReleasedBackupGivesBackItsStreams(t *testing.T) {
	onEachStore(t, func(t *testing.T, dir string) {
		if filepath.Base(dir) == firstStore {
			return
		}
		conn, folder := emptyNATS(t), filepath.Join(dir, "backup")
		manifest, err := backup.Read(folder)
		Succeeds(t, err)
		Succeeds(t, manifest.Restore(Context(t), linkOf(t, conn), folder, backup.Options{UnusedSince: true}))
		js, err := natsjs.New(conn)
		Succeeds(t, err)
		messages := func(lines []stored) (text string) {
			for _, line := range lines {
				text += line.Subject + line.Data
			}
			return text
		}
		Equal(t, "messages", messages(dumpStreams(t, js)), messages(linesOf[stored](t, filepath.Join(dir, "streams.jsonl"))))
	})
}
