package agentfile

import (
	"errors"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const compensable = debit + `    compensate: UPDATE accounts SET balance = balance + :amount WHERE id = :account
`

func (f *fixture) saga(text string) protocol.Transaction {
	f.t.Helper()
	tx, err := txfile.One("saga", strings.NewReader(text))
	if err != nil {
		f.t.Fatal(err)
	}
	return tx
}

func TestCompensateUndoesOnlyTheStepsThatTookEffect(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, f *fixture) {
		f.serve(compensable)
		saga := f.saga(`steps:
  - {agent: db, op: debit, args: {account: 1, amount: 30}}
  - {agent: db, op: debit, args: {account: 1, amount: 30}}`)
		if _, err := f.submit(saga); err != nil {
			t.Fatal(err)
		}
		f.expect(balance, "40")
		if result, err := f.submit(saga); !errors.Is(err, protocol.ErrCompensated) || result.Reason.Step != "step-2" {
			t.Errorf("got %v", err)
		}
		f.expect(balance, "40")
	})
}

func TestAReturnedColumnReachesLaterStepsAndTheCompensation(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, f *fixture) {
		f.exec("CREATE TABLE holds (id BIGINT PRIMARY KEY, state TEXT, note TEXT)")
		f.serve(`
  hold:
    sql: INSERT INTO holds VALUES (9007199254740993, 'held', '') RETURNING id
    compensate: UPDATE holds SET state = 'released' WHERE id = :id
  note:
    sql: UPDATE holds SET note = 'seen' WHERE id = :hold
    require_rows: 1
`)
		_, err := f.submit(f.saga(`steps:
  - {name: hold, agent: db, op: hold}
  - {agent: db, op: note, args: {hold: {$from: hold.id}}, no_compensation: true}
  - {agent: other, op: vote, args: false, pivot: true}`))
		if !errors.Is(err, protocol.ErrCompensated) {
			t.Errorf("got %v", err)
		}
		f.expect("SELECT state FROM holds", "released")
		f.expect("SELECT note FROM holds", "seen")
	})
}

func TestACompensationThatTheDatabaseRefusesIsTriedWholeUntilItWorks(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, f *fixture) {
		f.serve(debit + `    compensate:
      - UPDATE accounts SET balance = balance + :amount WHERE id = :account
      - INSERT INTO refunds VALUES (:amount)
`)
		id, err := f.env.Client().Start(t.Context(), f.saga(`steps:
  - {agent: db, op: debit, args: {account: 1, amount: 30}, retry: {initial: 1ms, max: 20ms}}
  - {agent: other, op: vote, args: false, pivot: true}`))
		if err != nil {
			t.Fatal(err)
		}
		f.env.Eventually("the compensation is stuck", func() bool {
			result, _ := f.env.Client().Lookup(t.Context(), id)
			return result.Stuck && strings.Contains(result.Steps[0].Error, "compensate of debit, statement 2")
		})
		f.expect(balance, "70")
		f.exec("CREATE TABLE refunds (amount BIGINT)")
		if err := f.env.Finished(id).Err(); !errors.Is(err, protocol.ErrCompensated) {
			t.Errorf("got %v", err)
		}
		f.expect(balance, "100")
		f.expect("SELECT count(*) FROM refunds", "1")
	})
}

func TestAnOperationWithoutCompensateIsRefusedAsAStep(t *testing.T) {
	f := newFixture(t, "sqlite")
	f.serve(debit)
	_, err := f.submit(f.saga("steps: [{agent: db, op: debit, args: {account: 1, amount: 30}}]"))
	if !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), "has no compensation") {
		t.Errorf("got %v", err)
	}
	f.expect(balance, "100")
}
