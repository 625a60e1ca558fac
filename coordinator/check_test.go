package coordinator_test

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// checkable returns an environment with the agents a, b and c, of which b and c cannot prepare.
func checkable(t *testing.T) *testenv.Env {
	t.Parallel()
	env := testenv.New(t)
	add := func(ctx context.Context, tx *memory.Tx, in map[string]int64) (int64, error) {
		return tx.Add(ctx, "n", in["n"])
	}
	openers := map[string]func(*memory.Store) *memory.Resource{"a": memory.New, "b": memory.NewOnePhase, "c": memory.NewOnePhase}
	for name, open := range openers {
		agent.Handle(testenv.Agent(env, name, open(memory.NewStore())), "add", add).Require("n")
	}
	return env
}

func parse(t *testing.T, text string) protocol.Transaction {
	t.Helper()
	tx, err := txfile.One("", strings.NewReader(strings.ReplaceAll(text, "ADD", "op: add, args: {n: 1}")))
	banktest.Succeeds(t, err)
	return tx
}

func TestCheckRefusesWhatSubmitDoesInTheSameWords(t *testing.T) {
	client := checkable(t).Client()
	for text, want := range map[string]string{
		"branches: [{agent: nobody, ADD}]":                        "unknown agent",
		"branches: [{agent: a, op: sub}]":                         "unknown operation",
		"branches: [{agent: a, op: add}]":                         "missing argument",
		"branches: [{agent: b, ADD}, {agent: c, ADD}]":            "cannot prepare",
		"last_agent: c\nbranches: [{agent: a, ADD}]":              "has no branch",
		"steps: [{agent: a, ADD}]":                                "no compensation",
		"steps: [{branches: [{agent: b, ADD}, {agent: c, ADD}]}]": "cannot prepare",
		"publish: [{subject: nowhere, data: 1}]":                  "nowhere",
	} {
		tx := parse(t, "id: t\n"+text)
		checked := client.Check(t.Context(), tx)
		_, submitted := client.Submit(t.Context(), tx)
		refused := errors.Is(checked, protocol.ErrInvalid) && strings.Contains(checked.Error(), want)
		if !refused || submitted == nil || checked.Error() != submitted.Error() {
			t.Errorf("%s:\ncheck:  %v\nsubmit: %v", text, checked, submitted)
		}
	}
}

func TestCheckKnowsTheIDsThatRunOrHaveRun(t *testing.T) {
	env := checkable(t)
	client := env.Client()
	tx, other := parse(t, "id: t\nbranches: [{agent: a, ADD}]"), parse(t, "id: t\nbranches: [{agent: b, ADD}]")
	onlyTheSameWorkPasses := func() {
		t.Helper()
		banktest.Succeeds(t, client.Check(t.Context(), tx))
		if err := client.Check(t.Context(), other); !errors.Is(err, protocol.ErrIDReused) {
			t.Errorf("other work under the id: %v", err)
		}
	}
	env.Participant("a").Stop()
	_, err := client.Start(t.Context(), tx)
	banktest.Succeeds(t, err)
	onlyTheSameWorkPasses()
	env.Participant("a").Restart()
	env.Finished("t")
	onlyTheSameWorkPasses()
}

func TestCheckWritesNothingToTheJournal(t *testing.T) {
	env := checkable(t)
	client := env.Client()
	js, err := jetstream.New(env.Conn())
	banktest.Succeeds(t, err)
	last := func() uint64 {
		journal, err := js.Stream(t.Context(), subjects.Default.JournalStream(0))
		banktest.Succeeds(t, err)
		return journal.CachedInfo().State.LastSeq
	}
	good, bad := parse(t, "id: t\nsteps: [{agent: a, ADD, pivot: true}]"), parse(t, "id: t\nsteps: [{agent: a, ADD}]")
	// The owner's upkeep writes now and then, whatever it is asked.
	env.Eventually("a round of checks leaves the journal as it was", func() bool {
		before := last()
		banktest.Succeeds(t, client.Check(t.Context(), good))
		return errors.Is(client.Check(t.Context(), bad), protocol.ErrInvalid) && last() == before
	})
	if _, err := client.Lookup(t.Context(), "t"); !errors.Is(err, protocol.ErrNotFound) {
		t.Errorf("the id after its checks: %v", err)
	}
}

func TestCheckGivesNoVerdictWhereTheCoordinatorLacksTheVerb(t *testing.T) {
	env := checkable(t)
	const older = subjects.Namespace("older")
	_, err := env.Conn().Subscribe(older.Request(0), func(msg *nats.Msg) {
		var request protocol.Request
		response := protocol.Response{Info: &protocol.ShardStatus{Shards: 1}}
		if json.Unmarshal(msg.Data, &request) != nil || request.Verb != protocol.VerbInfo {
			response = protocol.Response{Error: protocol.Errorf(protocol.CodeInvalid, "", "unknown verb %q", request.Verb)}
		}
		if request.Verb == protocol.VerbSubmit {
			t.Error("the check was sent as a submit")
		}
		if data, err := json.Marshal(response); err == nil {
			_ = msg.Respond(data)
		}
	})
	banktest.Succeeds(t, err)
	client, err := coordinator.NewClient(env.Conn(), coordinator.ClientConfig{Namespace: older})
	banktest.Succeeds(t, err)
	defer client.Close()
	err = client.Check(t.Context(), parse(t, "branches: [{agent: a, ADD}]"))
	if !errors.Is(err, protocol.ErrUnavailable) || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("got %v", err)
	}
}
