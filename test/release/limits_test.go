package release_test

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func text(length int) string { return strings.Repeat("x", length) }

func nested(levels int) json.RawMessage {
	return json.RawMessage(strings.Repeat("[", levels) + strings.Repeat("]", levels))
}

// echoes starts agents whose "take" ignores its input, and whose "give" and "nest" return a value of
// the size that is asked for.
func echoes(env *testenv.Env, names ...string) {
	for _, name := range names {
		a := testenv.Agent(env, name, memory.New(memory.NewStore()))
		agent.Handle(a, "take", func(context.Context, *memory.Tx, json.RawMessage) (int, error) { return 0, nil }).
			Compensate(func(context.Context, *memory.Tx, json.RawMessage, int) error { return nil })
		agent.Handle(a, "give", func(_ context.Context, _ *memory.Tx, size int) (string, error) { return text(size - len(`""`)), nil })
		agent.Handle(a, "nest", func(_ context.Context, _ *memory.Tx, levels int) (json.RawMessage, error) { return nested(levels), nil })
	}
}

func TestEachLimitAdmitsItsValueAndRefusesOneMore(t *testing.T) {
	t.Parallel()
	env := testenv.New(t)
	echoes(env, "a")
	take := protocol.Call("a", "take", 0)
	only := func(branches ...protocol.Branch) protocol.Transaction {
		return protocol.Transaction{Branches: branches}
	}
	with := func(options protocol.Options) protocol.Transaction {
		return protocol.Transaction{Branches: []protocol.Branch{take}, Options: options}
	}
	for name, test := range map[string]struct {
		limit int
		build func(n int) protocol.Transaction
		// refusal is ErrInvalid for what is refused before any work.
		refusal error
	}{
		"id": {protocol.MaxIDBytes, func(n int) protocol.Transaction {
			return protocol.Transaction{ID: text(n), Branches: []protocol.Branch{take}}
		}, protocol.ErrInvalid},
		"commit id": {protocol.MaxCommitIDBytes, func(n int) protocol.Transaction {
			return with(protocol.Options{CommitID: text(n)})
		}, protocol.ErrInvalid},
		"timeout": {int(protocol.MaxTimeout), func(n int) protocol.Transaction {
			return with(protocol.Options{Timeout: protocol.Duration(n)})
		}, protocol.ErrInvalid},
		"payload": {protocol.MaxPayloadBytes, func(n int) protocol.Transaction {
			return only(protocol.Call("a", "take", text(n-len(`""`))))
		}, protocol.ErrInvalid},
		"nesting": {protocol.MaxNesting, func(n int) protocol.Transaction {
			return only(protocol.Call("a", "take", nested(n)))
		}, protocol.ErrInvalid},
		"calls": {protocol.MaxCalls, func(n int) protocol.Transaction {
			return only(slices.Repeat([]protocol.Branch{take}, n)...)
		}, protocol.ErrInvalid},
		"name": {protocol.MaxNameBytes, func(n int) protocol.Transaction {
			return protocol.Transaction{Steps: []protocol.Step{take.As(text(n))}}
		}, protocol.ErrInvalid},
		"steps": {protocol.MaxSteps, func(n int) protocol.Transaction {
			return protocol.Transaction{Steps: slices.Repeat([]protocol.Step{take.As("")}, n)}
		}, protocol.ErrInvalid},
		"result": {protocol.MaxResultBytes, func(n int) protocol.Transaction {
			return only(protocol.Call("a", "give", n))
		}, protocol.ErrRolledBack},
		"nesting of result": {protocol.MaxNesting, func(n int) protocol.Transaction {
			return only(protocol.Call("a", "nest", n))
		}, protocol.ErrRolledBack},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := env.Client().Submit(Context(t), test.build(test.limit))
			Succeeds(t, err)
			_, err = env.Client().Submit(Context(t), test.build(test.limit+1))
			Fails(t, err, test.refusal)
		})
	}
}

func TestLargestTransactionCommitsAndOneAgentMoreIsRefused(t *testing.T) {
	t.Parallel()
	env := testenv.NewWith(t, coordinator.Config{LinkTimeout: 10e9})
	var branches []protocol.Branch
	for i := range protocol.MaxAgents + 1 {
		name := fmt.Sprintf("%s%02d", text(protocol.MaxNameBytes-2), i)
		echoes(env, name)
		// "<" is what an encoder that escapes HTML would write in six bytes.
		args := json.RawMessage(`"` + strings.Repeat("<", protocol.MaxPayloadBytes/70) + `"`)
		branches = append(branches,
			protocol.Branch{Agent: name, Op: "take", Args: args}, protocol.Call(name, "give", protocol.MaxPayloadBytes/70))
	}
	tx := protocol.Transaction{Branches: branches, Options: protocol.Options{BothWaves: true}}
	_, err := env.Client().Start(Context(t), tx)
	Fails(t, err, protocol.ErrInvalid, "at most 63 agents")
	tx.Branches = branches[2:]
	id, err := env.Client().Start(Context(t), tx)
	Succeeds(t, err)
	Got(env.Client().Await(Context(t), id)).Is(t, protocol.Committed)

	tx.Branches = nil
	for _, branch := range []int{0, 2, 4, 6, 8} {
		tx.Branches = append(tx.Branches, protocol.Call(branches[branch].Agent, "give", protocol.MaxResultBytes))
	}
	_, err = env.Client().Submit(Context(t), tx)
	Fails(t, err, protocol.ErrRolledBack, "the transaction's results have")
}

func TestLimitsOfPagesJobsAndShardsAreRefused(t *testing.T) {
	t.Parallel()
	env := testenv.New(t)
	a, ctx := New(t, env, "a"), Context(t)
	_, err := env.Client().List(ctx, protocol.Filter{Limit: protocol.MaxPageSize + 1})
	Fails(t, err, protocol.ErrInvalid, "at most 1000")
	_, err = env.Client().OpenJob(ctx, text(protocol.MaxIDBytes+1), coordinator.JobConfig{})
	Fails(t, err, protocol.ErrInvalid, "1 to 200 bytes")
	job, err := env.Client().OpenJob(ctx, text(protocol.MaxIDBytes), coordinator.JobConfig{})
	Succeeds(t, err)
	beyond := protocol.Place{Number: protocol.MaxJobWindow + 1}
	_, err = job.SubmitAt(ctx, protocol.Transaction{Branches: []protocol.Branch{a.Move(1)}}, beyond)
	Fails(t, err, protocol.ErrInvalid, "at most 1024 places")
	_, err = coordinator.NewService(env.Conn(), coordinator.Config{Shards: 257})
	Fails(t, err, protocol.ErrInvalid, "between 1 and 256")
}
