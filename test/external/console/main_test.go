package console

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync/atomic"
	"testing"
	"time"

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
	if chromium.stop != nil {
		chromium.stop()
	}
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
	// mended ends the failures of compensations.
	mended atomic.Bool
}

// work says what an operation is to do wrong, and with which words.
type work struct {
	Refuse    string          `json:"refuse,omitempty"`
	UndoFails string          `json:"undo_fails,omitempty"`
	Echo      string          `json:"echo,omitempty"`
	Data      json.RawMessage `json:"data,omitempty"`
}

func newSite(t *testing.T, config process.HTTPConfig) *site {
	env := testenv.New(t)
	s := &site{Env: env, t: t}
	for _, name := range []string{"a", "b"} {
		worker := testenv.Agent(env, name, memory.New(memory.NewStore()))
		agent.Handle(worker, "work", func(ctx context.Context, tx *memory.Tx, in work) (string, error) {
			if in.Refuse != "" {
				return "", agent.Refuse("%s", in.Refuse)
			}
			_, err := tx.Add(ctx, agent.TransactionID(ctx), 1)
			return in.Echo, err
		}).Compensate(func(_ context.Context, _ *memory.Tx, in work, _ string) error {
			if in.UndoFails != "" && !s.mended.Load() {
				return errors.New(in.UndoFails)
			}
			return nil
		})
	}
	api, err := httpapi.New(env.Conn(), httpapi.Config{TraceURL: "http://127.0.0.1/trace/{trace_id}"})
	must(t, err)
	t.Cleanup(api.Close)
	config.Address = "127.0.0.1:0"
	s.listener, err = process.ListenHTTP(t.Context(), config, api, slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(s.listener.Close)
	return s
}

func (s *site) start(id string, steps ...protocol.Step) {
	_, err := s.Client().Start(s.t.Context(), protocol.Transaction{ID: id, Steps: steps})
	must(s.t, err)
}

const missingTable = "relation returns does not exist"

// stuck leaves sagas whose compensation fails, and is not tried again unless somebody asks.
func (s *site) stuck(prefix string, count int) (ids []string) {
	reserve := protocol.Call("a", "work", work{UndoFails: missingTable}).As("reserve")
	reserve.Retry = protocol.Retry{Initial: protocol.Duration(time.Hour), Max: protocol.Duration(time.Hour)}
	for i := range count {
		ids = append(ids, fmt.Sprint(prefix, "-", i))
		s.start(ids[i], reserve, protocol.Call("a", "work", work{Refuse: "sold out"}).As("ship"))
	}
	s.Eventually("the sagas are stuck", func() bool {
		all := true
		for _, id := range ids {
			if !s.lookup(id).Stuck {
				all = false
				_, err := s.Client().Operator("set-up").Retry(s.t.Context(), id)
				must(s.t, err)
			}
		}
		return all
	})
	return ids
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
