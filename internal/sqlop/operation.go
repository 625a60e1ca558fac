// Package sqlop makes an agent's operations out of SQL statements: it binds JSON
// arguments, gives rows as JSON, and tells a database's refusals from its failures.
package sqlop

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/internal/sqltext"
)

// Operation is the SQL of one operation.
type Operation struct {
	Name string
	SQL  []sqltext.Statement
	// RequireRows is how many rows each statement of SQL must return or match. Nil means any.
	RequireRows *int64
	// ReadOnly declares that SQL changes nothing.
	ReadOnly bool
	// With Cancel, the operation is the try of try/confirm/cancel.
	Compensate, Confirm, Cancel []sqltext.Statement
}

// Database runs statements in a transaction of one kind of database.
type Database[Tx any] interface {
	// run gives the rows that the statement returns to out, and counts those that it
	// returned or matched.
	run(ctx context.Context, tx Tx, statement sqltext.Statement, values []value, out *result) (int64, error)
	// verdict gives the database's message if running the statement again would not help.
	verdict(err error) (message string, final bool)
}

type arguments = map[string]json.RawMessage

// Required names the arguments that every caller must give.
func (o Operation) Required() []string {
	if slices.ContainsFunc(o.SQL, func(s sqltext.Statement) bool { return s.Query }) {
		return names(o.SQL)
	}
	return names(slices.Concat(o.SQL, o.followUps()))
}

// FromRow names the other parameters, which an argument or a returned column fills.
func (o Operation) FromRow() []string {
	required := o.Required()
	return slices.DeleteFunc(names(o.followUps()), func(name string) bool { return slices.Contains(required, name) })
}

func (o Operation) followUps() []sqltext.Statement {
	return slices.Concat(o.Compensate, o.Confirm, o.Cancel)
}

func names(statements []sqltext.Statement) []string {
	var found []string
	for _, statement := range statements {
		for _, parameter := range statement.Parameters {
			found = append(found, parameter.Name)
		}
	}
	slices.Sort(found)
	return slices.Compact(found)
}

// Register adds the operation to an agent.
func Register[Tx any](a *agent.Agent[Tx], db Database[Tx], o Operation) {
	r := runner[Tx]{Operation: o, db: db, fromRow: o.FromRow()}
	registered := agent.Handle(a, o.Name, r.do).Require(o.Required()...).Optional(r.fromRow...)
	if o.ReadOnly {
		registered.ReadOnly()
	}
	if len(o.Compensate) > 0 {
		registered.Compensate(r.followUp("compensate", o.Compensate))
	}
	if len(o.Cancel) > 0 {
		registered.Reserve(r.followUp("confirm", o.Confirm), r.followUp("cancel", o.Cancel))
	}
}

type runner[Tx any] struct {
	Operation
	db      Database[Tx]
	fromRow []string
}

func (r runner[Tx]) do(ctx context.Context, tx Tx, args arguments) (json.RawMessage, error) {
	var out result
	for i, statement := range r.SQL {
		count, err := r.run(ctx, tx, statement, args, &out)
		if err == nil && r.RequireRows != nil && count != *r.RequireRows {
			err = refusal(fmt.Sprintf("the row count is %d, and require_rows is %d", count, *r.RequireRows))
		}
		if err != nil {
			return nil, r.explain(r.Name, i, len(r.SQL), err)
		}
	}
	rows := out.json()
	return rows, r.checkFollowUps(args, rows)
}

// checkFollowUps refuses work that could not be undone. Later is too late: a cancel is
// tried for ever.
func (r runner[Tx]) checkFollowUps(args arguments, rows json.RawMessage) error {
	if len(r.fromRow) == 0 {
		return nil
	}
	known, err := withFirstRow(args, rows)
	if err != nil {
		return err
	}
	for _, name := range r.fromRow {
		if _, ok := known[name]; !ok {
			return agent.Refuse("%s: :%s is needed to finish or undo it, and is neither an argument nor a column of its first returned row", r.Name, name)
		}
	}
	return nil
}

func (r runner[Tx]) followUp(key string, statements []sqltext.Statement) agent.FollowUp[Tx, arguments, json.RawMessage] {
	if len(statements) == 0 {
		return nil
	}
	return func(ctx context.Context, tx Tx, args arguments, rows json.RawMessage) error {
		known, err := withFirstRow(args, rows)
		if err != nil {
			return err
		}
		for i, statement := range statements {
			if _, err := r.run(ctx, tx, statement, known, &result{discard: true}); err != nil {
				return r.explain(key+" of "+r.Name, i, len(statements), err)
			}
		}
		return nil
	}
}

func withFirstRow(args arguments, rows json.RawMessage) (arguments, error) {
	var decoded []arguments
	if len(rows) > 0 {
		if err := json.Unmarshal(rows, &decoded); err != nil {
			return nil, fmt.Errorf("the stored result is not rows: %w", err)
		}
	}
	known := arguments{}
	if len(decoded) > 0 {
		maps.Copy(known, decoded[0])
	}
	maps.Copy(known, args)
	return known, nil
}

func (r runner[Tx]) run(ctx context.Context, tx Tx, statement sqltext.Statement, args arguments, out *result) (int64, error) {
	values := make([]value, len(statement.Parameters))
	for i, parameter := range statement.Parameters {
		var err error
		if values[i], err = newValue(parameter.Name, args[parameter.Name]); err != nil {
			return 0, err
		}
	}
	return r.db.run(ctx, tx, statement, values, out)
}

// refusal is a no that this package gives, where the database has given none.
type refusal string

func (r refusal) Error() string { return string(r) }

func (r runner[Tx]) explain(where string, index, statements int, err error) error {
	if statements > 1 {
		where = fmt.Sprintf("%s, statement %d", where, index+1)
	}
	if own, ok := errors.AsType[refusal](err); ok {
		return agent.Refuse("%s: %s", where, own)
	}
	if message, final := r.db.verdict(err); final {
		return agent.Refuse("%s: %s", where, message)
	}
	return fmt.Errorf("%s: %w", where, err)
}
