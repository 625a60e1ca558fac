package node_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest" //nolint:revive // It reads as the end-to-end suites do.
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// shop has ten pens at the Node.js agent "stock", and a Go agent "bank".
type shop struct {
	*testenv.Env
	t     *testing.T
	bank  *Bank
	file  string
	agent *exec.Cmd
}

func newShop(t *testing.T) *shop {
	t.Parallel()
	if _, err := exec.LookPath("node"); err != nil {
		dbtest.Missing(t, "Node.js")
	}
	if _, err := os.Stat("node_modules/@nats-io/jetstream"); err != nil {
		dbtest.Missing(t, "the NATS client of examples/node")
	}
	s := &shop{Env: testenv.NewWith(t, coordinator.Config{Shards: 3}), t: t, file: filepath.Join(t.TempDir(), "stock.json")}
	s.bank = New(t, s.Env, "bank")
	Succeeds(t, os.WriteFile(s.file, []byte(`{"stock": {"pen": 10}}`), 0o600))
	s.startAgent()
	s.Eventually("the agent is registered", func() bool {
		agents, _ := s.Client().Agents(Context(t))
		return slices.ContainsFunc(agents, func(a protocol.AgentStatus) bool { return a.Name == "stock" && a.Online })
	})
	return s
}

func (s *shop) node(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.t.Context(), "node", args...)
	cmd.Env = append(os.Environ(), "NATS_URL="+s.URL(), "NATS_USER=", "SYNCPOINT_NAMESPACE=syncpoint")
	cmd.Stderr = s.t.Output()
	return cmd
}

func (s *shop) startAgent() {
	agent := s.node("agent.js", "stock", s.file)
	Succeeds(s.t, agent.Start())
	s.t.Cleanup(func() { _ = agent.Wait() })
	s.agent = agent
}

func (s *shop) killAgent() {
	Succeeds(s.t, s.agent.Process.Kill())
	_ = s.agent.Wait()
}

// submit runs the Node.js initiator, and checks its exit status.
func (s *shop) submit(status int, tx protocol.Transaction) (result protocol.Result) {
	s.t.Helper()
	input, err := json.Marshal(tx)
	Succeeds(s.t, err)
	cmd := s.node("submit.js")
	cmd.Stdin = bytes.NewReader(input)
	output, _ := cmd.Output()
	if got := cmd.ProcessState.ExitCode(); got != status {
		s.t.Fatalf("exit status %d, want %d: %s", got, status, output)
	}
	Succeeds(s.t, json.Unmarshal(output, &result))
	return result
}

type stored struct {
	Stock   struct{ Pen int }
	Markers map[string]struct{ State string }
}

func (s *shop) stored() (state stored) {
	text, err := os.ReadFile(s.file)
	Succeeds(s.t, err)
	Succeeds(s.t, json.Unmarshal(text, &state))
	return state
}

func (s *shop) settles(pens int, paid int64) {
	s.t.Helper()
	s.Eventually(fmt.Sprint(pens, " pens are left, and none is prepared"), func() bool {
		state := s.stored()
		return state.Stock.Pen == pens && !strings.Contains(fmt.Sprint(state.Markers), "prepared")
	})
	s.bank.Settles(-paid)
}

func take(count int) protocol.Branch {
	return protocol.Call("stock", "take", map[string]any{"sku": "pen", "count": count})
}

func order(id string, branches ...protocol.Branch) protocol.Transaction {
	return protocol.Transaction{ID: id, Branches: branches}
}

func TestTheNodeAgentCommitsAndRollsBackBesideAGoAgent(t *testing.T) {
	s := newShop(t)
	for range 2 {
		result := s.submit(0, order("ordre-été", take(3), s.bank.Move(-30)))
		Equal(t, "its result", string(result.Branches[0].Results[0]), `{"left":7}`)
	}
	s.submit(2, order("ordre-été", take(4), s.bank.Move(-40)))
	Equal(t, "who refused", s.submit(1, order("too-many", take(8), s.bank.Move(-80))).Reason.Agent, "stock")
	Equal(t, "who refused", s.submit(1, order("too-dear", take(1), s.bank.Move(-Opening))).Reason.Agent, "bank")
	s.settles(7, 30)
}

func TestTheNodeAgentDecidesAsALastAgent(t *testing.T) {
	s := newShop(t)
	for status, count := range []int{4, 7} {
		tx := order("", take(count), s.bank.Move(-10))
		tx.LastAgent = "stock"
		Equal(t, "it is the last agent", s.submit(status, tx).Branches[0].LastAgent, true)
	}
	s.settles(6, 10)
}

func TestTheNodeAgentServesAndCompensatesASagasStep(t *testing.T) {
	s := newShop(t)
	saga := func(count int, price int64) protocol.Transaction {
		return protocol.Transaction{Steps: []protocol.Step{take(count).As("take"), s.bank.Move(-price).As("pay")}}
	}
	Equal(t, "the steps", Steps(s.submit(0, saga(2, 20))), "take:completed pay:completed")
	Equal(t, "the steps", Steps(s.submit(1, saga(2, Opening))), "take:compensated pay:refused")
	Equal(t, "the steps", Steps(s.submit(1, saga(9, 1))), "take:refused pay:skipped")
	s.settles(8, 20)
}

func TestTheNodeAgentKeepsAConversationsWorkAndAdmitsLosingIt(t *testing.T) {
	s, ctx := newShop(t), Context(t)
	converse := func(counts ...int) *coordinator.Conversation {
		talk, err := s.Client().Begin(ctx, "", protocol.Options{})
		Succeeds(t, err)
		for _, count := range counts {
			_, err = talk.Call(ctx, take(count))
			Succeeds(t, err)
		}
		return talk
	}
	Got(converse(1, 2).Commit(ctx)).Is(t, protocol.Committed)
	talk := converse(4)
	s.killAgent()
	s.startAgent()
	Got(talk.Commit(ctx)).RolledBack(t, protocol.ReasonLostWork)
	s.settles(7, 0)
}

func TestTheNodeAgentKilledInDoubtLearnsTheCommitOrAsksForThePresumedRollback(t *testing.T) {
	for point, pens := range map[testenv.Point]int{testenv.AfterDecision: 7, testenv.BeforeDecision: 10} {
		t.Run(string(point), func(t *testing.T) {
			s := newShop(t)
			crashed, initiator := s.Coordinator().CrashAt(point), s.AddInitiator()
			answer := Go(func() (protocol.Result, error) { return initiator.Commit(Context(t), "t", take(3), s.bank.Move(-3)) })
			Reaches(t, crashed)
			initiator.Crash()
			Reaches(t, answer)
			s.killAgent()
			Equal(t, "the pens while it is in doubt", s.stored().Stock.Pen, 7)
			s.startAgent()
			s.Coordinator().Restart()
			s.settles(pens, int64(10-pens))
		})
	}
}
