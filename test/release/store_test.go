package release_test

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestMain(m *testing.M) { dbtest.Main(m) }

// stored is a stream, or a message of the stream before it.
type stored struct {
	Stream  *natsjs.StreamConfig `json:"stream,omitempty"`
	Subject string               `json:"subject,omitempty"`
	Header  nats.Header          `json:"header,omitempty"`
	Data    string               `json:"data,omitempty"`
}

// sample is a message from the wire.
type sample struct {
	Class   string          `json:"class"`
	Message json.RawMessage `json:"message"`
}

func linesOf[T any](t *testing.T, path string) (values []T) {
	t.Helper()
	for line := range bytes.Lines(read(t, path)) {
		var value T
		Succeeds(t, json.Unmarshal(line, &value))
		values = append(values, value)
	}
	return values
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	text, err := os.ReadFile(path)
	Succeeds(t, err)
	return text
}

func onEachStore(t *testing.T, test func(t *testing.T, dir string)) {
	t.Parallel()
	dirs, err := filepath.Glob("testdata/store-*")
	if err != nil || len(dirs) == 0 {
		t.Fatalf("there is no recorded store: %v", err)
	}
	for _, dir := range dirs {
		t.Run(filepath.Base(dir), func(t *testing.T) { test(t, dir) })
	}
}

func newOrders(t *testing.T, conn *nats.Conn) natsjs.JetStream {
	t.Helper()
	js, err := natsjs.New(conn)
	Succeeds(t, err)
	_, err = js.CreateStream(t.Context(), natsjs.StreamConfig{Name: "ORDERS", Subjects: []string{"orders"}})
	Succeeds(t, err)
	return js
}

func placed() []protocol.Message {
	return []protocol.Message{{Subject: "orders", Data: json.RawMessage(`{"n":1}`), Header: map[string]string{"Tenant": "7"}}}
}

// finishedWork has each transaction under its outcome.
func finishedWork(a, b *Bank) map[string]protocol.Transaction {
	return map[string]protocol.Transaction{
		"committed":   {Branches: []protocol.Branch{a.Call("reserve", 4), b.Move(4)}, Publish: placed()},
		"rolled_back": {Branches: []protocol.Branch{a.Call("reserve", 1), b.Move(-5000)}},
		"completed":   {Steps: []protocol.Step{a.Move(1).As("give"), a.Move(-1).As("take")}},
		"compensated": {Steps: []protocol.Step{a.Move(1).As("give"), b.Move(-5000).As("take")}},
	}
}

func emptyNATS(t *testing.T) *nats.Conn {
	t.Helper()
	return Connect(t, StartNATS(t, nil).ClientURL())
}

func loadStreams(t *testing.T, dir string) (url string, js natsjs.JetStream) {
	t.Helper()
	conn := emptyNATS(t)
	js = newOrders(t, conn)
	for _, line := range linesOf[stored](t, filepath.Join(dir, "streams.jsonl")) {
		if line.Stream == nil {
			_, err := js.PublishMsg(t.Context(), &nats.Msg{Subject: line.Subject, Header: line.Header, Data: []byte(line.Data)})
			Succeeds(t, err)
			continue
		}
		// A journal that was trimmed starts at a later sequence, which a purge gives it.
		first := line.Stream.FirstSeq
		line.Stream.FirstSeq = 0
		stream, err := js.CreateStream(t.Context(), *line.Stream)
		Succeeds(t, err)
		Succeeds(t, stream.Purge(t.Context(), natsjs.WithPurgeSequence(first)))
	}
	return conn.ConnectedUrl(), js
}

func TestEachReleasedStoreOpensAndItsWorkFinishes(t *testing.T) {
	if *record != "" {
		recordStore(t, filepath.Join("testdata", *record))
	}
	onEachStore(t, func(t *testing.T, dir string) {
		url, js := loadStreams(t, dir)
		stores := map[string]Store{}
		for _, name := range []string{"a", "b"} {
			path := filepath.Join(t.TempDir(), name+".db")
			Succeeds(t, os.WriteFile(path, read(t, filepath.Join(dir, name+".db")), 0o600))
			stores[name] = NewStoreAt(t, SQLite, path)
		}
		env := testenv.NewAt(t, url, coordinator.Config{})
		a, b, ctx, client := stores["a"].Resume(env, "a"), stores["b"].Resume(env, "b"), Context(t), env.Client()

		for outcome, tx := range finishedWork(a, b) {
			tx.ID = outcome
			Got(client.Submit(ctx, tx)).Is(t, protocol.Outcome(outcome))
		}
		_, err := client.Complete(ctx, string(read(t, filepath.Join(dir, "token.txt"))), nil)
		Succeeds(t, err)
		Got(client.Manager().Commit(ctx, "managed")).Is(t, protocol.Committed)
		for id, outcome := range map[string]protocol.Outcome{
			"committing": protocol.Committed, "in doubt": protocol.Committed, "preparing": protocol.Committed, "tree": protocol.Committed,
			"running": protocol.Completed, "answers later": protocol.Completed, "two-phase step": protocol.Completed,
			"compensating": protocol.Compensated, "damaged": protocol.Damaged,
		} {
			Equal(t, id, env.Finished(id).Outcome, outcome)
		}
		job, err := client.OpenJob(ctx, "nightly", coordinator.JobConfig{})
		Succeeds(t, err)
		Equal(t, "the job's last commit", job.Status().Progress.Last.CommitID, "row 1")

		var laterA, laterB int64
		if filepath.Base(dir) != firstStore {
			laterA, laterB = finishWaitingWork(t, env)
		}

		// Each piece of work moves a power of two, so that a wrong sum names it.
		a.Settles(2 + 4 + 8 + 16 + 32 + 64 + 256 + 512 + laterA)
		b.Settles(1 + 4 + 32 + 64 + 128 + 256 + 512 + 1024 + laterB)
		orders, err := js.Stream(ctx, "ORDERS")
		Succeeds(t, err)
		Equal(t, "messages published since", orders.CachedInfo().State.Msgs, 1)
	})
}

func TestEachReleasedPreparedTransactionIsFoundAndFinished(t *testing.T) {
	onEachStore(t, func(t *testing.T, dir string) {
		if _, err := os.Stat(filepath.Join(dir, "postgres.sql")); err != nil && filepath.Base(dir) != firstStore {
			return // Its marker tables have the format of an earlier store.
		}
		for kind, script := range map[Kind]string{Postgres: "postgres.sql", MariaDB: "mariadb.sql"} {
			t.Run(string(kind), func(t *testing.T) {
				// An XID holds a hash of the database's name, which is the same on each new server.
				store := NewStoreAt(t, kind, dbtest.Private(t, dbtest.Kind(kind)).Database(t))
				conn, err := store.DB.Conn(t.Context())
				Succeeds(t, err)
				for statement := range strings.SplitSeq(strings.TrimSuffix(string(read(t, filepath.Join(dir, script))), ";\n"), ";\n") {
					_, err := conn.ExecContext(t.Context(), statement)
					Succeeds(t, err)
				}
				store.DB.SetMaxIdleConns(0)
				Succeeds(t, conn.Close())

				bank := store.Serve(testenv.New(t), "a", agent.Config{})
				doubts, err := bank.Offline().InDoubt(Context(t))
				Succeeds(t, err)
				if len(doubts) != 1 || !reflect.DeepEqual(doubts[0].Peers, []string{"b", "c"}) {
					t.Fatalf("in doubt: %+v, want one branch with the peers b and c", doubts)
				}
				Succeeds(t, bank.Offline().Force(Context(t), doubts[0].Attempt, protocol.Committed, "ops"))
				bank.Settles(30)
			})
		}
	})
}

// roundTrip reads a message as its type, and writes it again.
func roundTrip[T any](message []byte) ([]byte, error) {
	var value T
	if err := codec.Decode(message, &value); err != nil {
		return nil, err
	}
	return codec.Encode(&value)
}

// wireTypes has the type of the messages under each second token of a subject.
var wireTypes = map[string]func([]byte) ([]byte, error){
	"agent": roundTrip[protocol.Record], "request": roundTrip[protocol.Request], "operate": roundTrip[protocol.Request],
	"response": roundTrip[protocol.Response], "announce": roundTrip[protocol.Announcement],
	"events": roundTrip[protocol.Lifecycle], "notice": roundTrip[protocol.Notice],
}

func TestEachReleasedWireRecordIsReadAndWrittenAsItWas(t *testing.T) {
	onEachStore(t, func(t *testing.T, dir string) {
		classes := map[string]bool{}
		for _, s := range linesOf[sample](t, filepath.Join(dir, "wire.jsonl")) {
			classes[s.Class] = true
			written, err := wireTypes[s.Class](s.Message)
			Succeeds(t, err)
			var got, want any
			Succeeds(t, json.Unmarshal(written, &got))
			Succeeds(t, json.Unmarshal(s.Message, &want))
			if !reflect.DeepEqual(got, want) {
				t.Errorf("this release writes\n%s\nfor\n%s", written, s.Message)
			}
		}
		Equal(t, "classes of message", len(classes), len(wireTypes))
	})
}
