package sagas_test

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

const day = 24 * time.Hour

func inMemory(t *testing.T) (*testenv.Env, *Bank) {
	t.Helper()
	t.Parallel()
	env := NewUntraced(t, coordinator.Config{})
	return env, New(t, env, "bank")
}

func begin(t *testing.T, env *testenv.Env, tx protocol.Transaction) {
	t.Helper()
	tx.ID = "s"
	_, err := env.Client().Start(Context(t), tx)
	Succeeds(t, err)
}

func signal(t *testing.T, env *testenv.Env, name, value string) error {
	_, err := env.Client().Signal(Context(t), "s", name, json.RawMessage(value))
	return err
}

// stepsNow lets the agents do what is due, and gives the states of the steps.
func stepsNow(t *testing.T, env *testenv.Env) string {
	t.Helper()
	env.Advance(0)
	result, err := env.Client().Lookup(Context(t), "s")
	Succeeds(t, err)
	return Steps(result)
}

func when(step protocol.Step, condition string) protocol.Step {
	step.When = json.RawMessage(condition)
	return step
}

func TestSleepsOutlastARestartAndEndOnTime(t *testing.T) {
	env, bank := inMemory(t)
	sleep := protocol.Duration(day)
	begin(t, env, protocol.Transaction{Steps: []protocol.Step{
		{Name: "one", Sleep: sleep}, {Name: "two", Sleep: sleep}, bank.Move(5).As("move"),
	}})
	env.Advance(day + time.Hour)
	env.Coordinator().Crash()
	env.Coordinator().Restart()
	env.Advance(22 * time.Hour)
	Equal(t, "steps", stepsNow(t, env), "one:completed two:sleeping move:waiting")
	env.Advance(time.Hour)
	Equal(t, "outcome", env.Finished("s").Outcome, protocol.Completed)
	bank.Settles(5)
}

func TestSignalMayComeEarlyAndTwiceAndOutlastsACrash(t *testing.T) {
	env, bank := inMemory(t)
	pay := protocol.Call("bank", "move", map[string]any{"account": 1, "amount": protocol.From("price", "cents")}).As("pay")
	begin(t, env, protocol.Transaction{Steps: []protocol.Step{{Name: "go", Signal: "go"}, {Name: "price", Signal: "priced"}, pay}})
	Succeeds(t, signal(t, env, "priced", `{"cents":7,"by":"a"}`))
	env.Coordinator().Crash()
	env.Coordinator().Restart()
	Succeeds(t, signal(t, env, "priced", `{"by": "a", "cents": 7}`))
	Fails(t, signal(t, env, "priced", `{"cents":8}`), protocol.ErrWrongState, "another value")
	Equal(t, "steps", stepsNow(t, env), "go:awaiting_signal price:waiting pay:waiting")
	Succeeds(t, signal(t, env, "go", ""))
	Equal(t, "outcome", env.Finished("s").Outcome, protocol.Completed)
	bank.Settles(7)
}

func TestBadSignalsAreErrorsThatNameTheCause(t *testing.T) {
	env, bank := inMemory(t)
	Fails(t, signal(t, env, "ok", "1"), protocol.ErrNotFound, `"s"`)
	begin(t, env, protocol.Transaction{Steps: []protocol.Step{
		bank.Move(5).As("move"), {Name: "ok", Signal: "ok", Timeout: protocol.Duration(3 * day)},
	}})
	Fails(t, signal(t, env, "okay", "1"), protocol.ErrInvalid, `waits for a signal "okay"`)
	Fails(t, signal(t, env, "", "1"), protocol.ErrInvalid, "name of a signal")
	Fails(t, signal(t, env, "ok", "{"), protocol.ErrInvalid, "must be JSON")
	Fails(t, signal(t, env, "ok", `"`+strings.Repeat("x", protocol.MaxResultBytes)+`"`), protocol.ErrInvalid, "at most")

	env.Advance(3 * day)
	result := env.Finished("s")
	Equal(t, "reason", result.Reason.Message, `the signal "ok" did not come within 72h0m0s`)
	Fails(t, signal(t, env, "ok", "1"), protocol.ErrWrongState, "finished as compensated")
	bank.Settles(0)
}

func TestStepWhoseConditionIsFalseOrNullIsSkippedAndNeverCompensated(t *testing.T) {
	env, bank := inMemory(t)
	answer := run(t, env, protocol.Options{},
		protocol.Step{Name: "in", Signal: "in"},
		when(bank.Move(1).As("no"), `{"$from":"in.no"}`),
		when(bank.Move(2).As("null"), `{"$from":"in.null"}`),
		when(bank.Move(4).As("chained"), `{"$from":"no"}`),
		when(bank.Move(8).As("yes"), `{"$from":"in.yes"}`),
		when(bank.Move(16).As("typo"), `{"$from":"in.yse"}`),
	)
	env.Eventually("the saga takes its signal", func() bool { return signal(t, env, "in", `{"no":false,"null":null,"yes":true}`) == nil })
	result := compensated(t, answer, protocol.ReasonBadArguments,
		"in:compensated no:skipped null:skipped chained:skipped yes:compensated typo:refused")
	Equal(t, "the reason names the path", strings.Contains(result.Reason.Message, "in.yse"), true)
	Equal(t, "runs", [2]int{bank.Runs("move"), bank.Runs("compensate")}, [2]int{1, 1})
	bank.Settles(0)
}

func TestNullConditionSkipsItsStepOnTheQueueToo(t *testing.T) {
	env, bank := inMemory(t)
	_, err := env.Conn().Request("syncpoint.submit", []byte(`{"id":"s","steps":[
		{"name":"no","agent":"bank","op":"move","args":{"account":1,"amount":1},"when":null},
		{"name":"yes","agent":"bank","op":"move","args":{"account":1,"amount":2}}]}`), time.Minute)
	Succeeds(t, err)
	Equal(t, "steps", Steps(env.Finished("s")), "no:skipped yes:completed")
	bank.Settles(2)
}

func TestTypedReferencesCarryResultsAndConditions(t *testing.T) {
	env, bank := inMemory(t)
	type quote struct {
		Cents int64 `json:"cents"`
		Due   bool  `json:"due"`
		Note  int64 `json:"note,omitempty"`
	}
	price := protocol.TypedStep[struct{}, quote]{Step: protocol.Step{Name: "price", Signal: "price"}}
	amount := func(m *Move) *int64 { return &m.Amount }
	pay := protocol.Bind(move.Step("pay", Move{Account: 1}), amount, protocol.Field(price, func(q *quote) *int64 { return &q.Cents })).
		If(protocol.Field(price, func(q *quote) *bool { return &q.Due }))

	for want, pick := range map[string]func(*quote) *int64{
		"left out": func(q *quote) *int64 { return &q.Note },
		"price":    func(*quote) *int64 { return new(int64) },
	} {
		_, err := env.Client().Saga(Context(t), "s", price.Step, protocol.Bind(pay, amount, protocol.Field(price, pick)).Step)
		Fails(t, err, protocol.ErrInvalid, want)
	}
	begin(t, env, protocol.Transaction{Steps: []protocol.Step{price.Step, pay.Step}})
	Succeeds(t, signal(t, env, "price", `{"cents":9,"due":true}`))
	balance, err := pay.Result(env.Finished("s"))
	Succeeds(t, err)
	Equal(t, "balance", balance, Opening+9)
	bank.Settles(9)
}
