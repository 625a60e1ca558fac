package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

func TestEnqueueNeedsNoCoordinator(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	b.Coordinator().Stop()
	b.coord("", "submit", fileWith(t, row("one", 1)+row("two", -1)), "--enqueue").exits(0, "one  queued", "two  queued")
	b.coord(row("one", 1), "submit", "-", "--enqueue", "--json").exits(0, `{"id":"one","line":1,"queued":true}`)
	b.coord(row("one", 1), "submit", "-", "--enqueue", "--job", "j").exits(2, "enqueue", "job")
	b.Coordinator().Restart()
	one, two := b.Finished("one").Outcome, b.Finished("two").Outcome
	if one != protocol.Committed || two != protocol.RolledBack || b.store.Get("a/one") != 1 {
		t.Errorf("one is %s, two is %s, and a has %d", one, two, b.store.Get("a/one"))
	}
}

func TestEnqueueStopsAtAFullQueue(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	b.Coordinator().Stop()
	js, err := natsjs.New(b.Conn())
	if err == nil {
		_, err = js.UpdateStream(t.Context(), natsjs.StreamConfig{
			Name: subjects.Default.QueueStream(), Subjects: []string{subjects.Default.Submit()},
			Retention: natsjs.WorkQueuePolicy, Discard: natsjs.DiscardNew, MaxMsgs: 1,
		})
	}
	if err != nil {
		t.Fatal(err)
	}
	b.coord(row("one", 1)+row("two", 1)+row("three", 1), "submit", "-", "--enqueue", "--connect-timeout", "1s").
		exits(3, "one  queued", "the queue is full", "nothing after transaction 2")
}

func TestSagaAtAnAgentThatIsGoneIsTerminatedAndTheAgentRetired(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	b.Participant("b").Stop()
	step := protocol.Call("b", "add", json.RawMessage(`{"key": "k", "amount": 1}`)).As("pay")
	step.Pivot = true
	if _, err := b.Client().Start(t.Context(), protocol.Transaction{ID: "s", Steps: []protocol.Step{step}}); err != nil {
		t.Fatal(err)
	}
	b.coord("", "terminate", "s").exits(2, "mended by hand", "--yes")
	b.coord("", "terminate", "s", "--yes", "--by", "ann").exits(0, "damaged", "ann terminated it")
	b.coord("", "show", "s").exits(4, "ann terminated")
	b.coord("", "forget", "s", "--yes").exits(0)
	b.coord("", "retire", "b").exits(2, "stays locked", "--yes")
	b.coord("", "retire", "b", "--yes", "--by", "ann").exits(0, "retired b")
	b.coord("", "retire", "c", "--yes").exits(2, `"c"`)
	b.coord(row("t", 1), "submit", "-").exits(2, "retired by ann")
	b.coord("", "doctor").exits(0)
}

func TestBackupIsRestoredIntoTheFolderOfAnEmbeddedNATS(t *testing.T) {
	t.Parallel()
	b, dir, data := newBanks(t, coordinator.Config{}), filepath.Join(t.TempDir(), "backup"), t.TempDir()
	b.coord(row("t", 1), "submit", "-").exits(0)
	b.Finished("t")
	b.coord("", "backup", dir).exits(0, "copied 4 streams")
	b.coord("", "backup", dir).exits(2, "not empty")
	b.coord("", "backup", t.TempDir(), "--namespace", "other").exits(2, `"other"`)
	b.coord("", "restore", dir).exits(2, "nothing was restored")
	start(t, nil, "restore", t.TempDir(), "--data", data).exits(2, "not a whole backup")
	start(t, nil, "restore", dir, "--data", data, "--namespace", "other").exits(2, `namespace "syncpoint"`)
	start(t, nil, "restore", dir, "--data", data).exits(0, "accept-journal")
	serving := start(t, nil, "serve", "--data", data, "--listen", "127.0.0.1:0")
	defer serving.interrupt()
	url := serving.stderr.await(t, `(nats://[0-9.:]+)`)
	start(t, nil, "show", "t", "--nats", url).exits(0, "committed")
	start(t, nil, "accept-journal", "--yes", "--nats", url).exits(0, "accepted the journal")
	if err := os.WriteFile(filepath.Join(dir, subjects.Default.JournalStream(0)+".snapshot"), []byte("cut"), 0o600); err != nil {
		t.Fatal(err)
	}
	start(t, nil, "restore", dir, "--data", t.TempDir()).exits(2, "has changed")
}
