package console

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync/atomic"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/web/httpapi"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

var skipped atomic.Bool

func TestMain(m *testing.M) {
	m.Run()
	if skipped.Load() {
		fmt.Fprintln(os.Stderr, "SKIPPED: the console's tests need Chromium")
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// site is a deployment with the agents a and b, and its console.
type site struct {
	*testenv.Env
	t        *testing.T
	listener *process.HTTPServer
}

// work says what an operation is to do wrong, and with which words.
type work struct {
	Refuse    string `json:"refuse,omitempty"`
	UndoFails string `json:"undo_fails,omitempty"`
	Echo      string `json:"echo,omitempty"`
}

func newSite(t *testing.T, config process.HTTPConfig) *site {
	env := testenv.New(t)
	for _, name := range []string{"a", "b"} {
		agent.Handle(testenv.Agent(env, name, memory.New(memory.NewStore())), "work", func(ctx context.Context, tx *memory.Tx, in work) (string, error) {
			if in.Refuse != "" {
				return "", agent.Refuse("%s", in.Refuse)
			}
			_, err := tx.Add(ctx, agent.TransactionID(ctx), 1)
			return in.Echo, err
		}).Compensate(func(_ context.Context, _ *memory.Tx, in work, _ string) error {
			if in.UndoFails != "" {
				return errors.New(in.UndoFails)
			}
			return nil
		})
	}
	api, err := httpapi.New(env.Conn(), httpapi.Config{TraceURL: "http://127.0.0.1/trace/{trace_id}"})
	must(t, err)
	t.Cleanup(api.Close)
	config.Address = "127.0.0.1:0"
	listener, err := process.ListenHTTP(t.Context(), config, api, slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(listener.Close)
	return &site{env, t, listener}
}

// inDoubt leaves a transaction whose last agent, b, has committed and cannot say so.
func (s *site) inDoubt(id string) {
	cut := s.Participant("b").CutAt(testenv.AfterCommit)
	_, err := s.Client().Start(s.t.Context(), protocol.Transaction{
		ID: id, Branches: []protocol.Branch{protocol.Call("a", "work", work{}), protocol.Call("b", "work", work{})},
		Options: protocol.Options{LastAgent: "b"},
	})
	must(s.t, err)
	<-cut
}

func (s *site) lookup(id string) protocol.Result {
	result, err := s.Client().Lookup(s.t.Context(), id)
	must(s.t, err)
	return result
}
