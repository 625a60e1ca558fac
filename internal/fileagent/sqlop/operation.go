// Package sqlop makes an agent's operations out of SQL statements: it binds JSON
// arguments, gives rows as JSON, and tells a database's refusals from its failures.
package sqlop

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/internal/participant/scope"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
)

// Operation is the SQL of one operation.
type Operation struct {
	Name string
	SQL  []Statement
	// RequireRows is how many rows each statement of SQL must return or match. Nil means any.
	RequireRows *int64
	// MayReturnNone lets SQL return no row for its follow-ups, which then have none to undo.
	MayReturnNone bool
	// Hidden names the arguments that no result shows.
	Hidden []string
	// ReadOnly declares that SQL changes nothing.
	ReadOnly bool
	// Batch lets its steps share a transaction.
	Batch bool
	// With Cancel, the operation is the try of try/confirm/cancel.
	Compensate, Confirm, Cancel []Statement
}

// Statement is one of an operation's.
type Statement struct {
	sqltext.Statement
	// RequireRows is how many rows each run of it must return or match. Nil leaves that to the operation.
	RequireRows *int64
}

// Database runs statements in a transaction of one kind of database.
type Database[Tx any] interface {
	// run passes the statement's rows to out, and returns the number of rows that the statement returned or matched.
	run(ctx context.Context, tx Tx, statement sqltext.Statement, values []value, out *result) (int64, error)
	// verdict gives the database's message if running the statement again would not help.
	verdict(err error) (message string, final bool)
}

type arguments = map[string]json.RawMessage

// Required names the arguments that every caller must give.
func (o Operation) Required() []string {
	if slices.ContainsFunc(o.SQL, func(s Statement) bool { return s.Query }) {
		return names(o.SQL)
	}
	return names(slices.Concat(o.SQL, o.followUps()))
}

// FromRow names the other parameters, which an argument or a returned column fills.
func (o Operation) FromRow() []string {
	required := o.Required()
	return slices.DeleteFunc(names(o.followUps()), func(name string) bool { return has(required, name) })
}

func (o Operation) followUps() []Statement {
	return slices.Concat(o.Compensate, o.Confirm, o.Cancel)
}

func has(sorted []string, name string) bool {
	_, found := slices.BinarySearch(sorted, name)
	return found
}

func names(statements []Statement) []string {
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
	r := runner[Tx]{Operation: o, db: db, sources: sourcesOf(o)}
	registered := agent.Handle(a, o.Name, r.do).Require(o.Required()...).Optional(o.FromRow()...)
	if len(o.Hidden) > 0 {
		registered.Hide(o.Hidden...)
	}
	if o.Batch {
		registered.Batch()
	}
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
	sources sources
}

func (r runner[Tx]) do(ctx context.Context, tx Tx, args arguments) (json.RawMessage, error) {
	out := result{wanted: r.sources.wanted}
	for i, statement := range r.SQL {
		statement.RequireRows = cmp.Or(statement.RequireRows, r.RequireRows)
		values, err := fromArguments(statement, args)
		if err == nil {
			err = r.run(ctx, tx, statement, values, &out)
		}
		if err != nil {
			return nil, r.explain(r.Name, i, len(r.SQL), err)
		}
	}
	if err := r.remember(ctx, args, out.kept); err != nil {
		return nil, r.explain(r.Name, 0, 1, err)
	}
	return out.json(), nil
}

// maxMemoBytes leaves room in a marker for all else.
const maxMemoBytes = 384 << 10

// remember keeps the rows for the follow-ups, and refuses work that the follow-ups could not finish or
// undo. A later refusal would be too late, since a cancel is retried for ever.
func (r runner[Tx]) remember(ctx context.Context, args arguments, sets []rowSet) error {
	for _, statement := range r.followUps() {
		if _, err := r.sources.plan(statement, args, sets); err != nil {
			return err
		}
	}
	if len(sets) == 0 {
		return nil
	}
	memo, err := codec.Encode(&sets)
	in := scope.From(ctx)
	in.Remember(memo)
	size := 0
	for _, memo := range in.Memos {
		size += len(memo)
	}
	if size > maxMemoBytes {
		return refusal(fmt.Sprintf("the rows that finish or undo it take more than %d bytes: change fewer rows at once", maxMemoBytes))
	}
	return err
}

func (r runner[Tx]) followUp(key string, statements []Statement) agent.FollowUp[Tx, arguments, json.RawMessage] {
	if len(statements) == 0 {
		return nil
	}
	return func(ctx context.Context, tx Tx, args arguments, rows json.RawMessage) error {
		in := scope.From(ctx)
		sets, err := r.sources.recall(in.Memos[in.Call], rows)
		if err != nil {
			return err
		}
		for i, statement := range statements {
			runs, err := r.sources.plan(statement, args, sets)
			for row := 0; err == nil && row < runs.count; row++ {
				err = r.run(ctx, tx, statement, runs.values(row), &result{discard: true})
			}
			if err != nil {
				return r.explain(key+" of "+r.Name, i, len(statements), err)
			}
		}
		return nil
	}
}

func fromArguments(statement Statement, args arguments) ([]value, error) {
	values := make([]value, len(statement.Parameters))
	for i, parameter := range statement.Parameters {
		var err error
		if values[i], err = valueFor(parameter, args[parameter.Name]); err != nil {
			return nil, err
		}
	}
	return values, nil
}

func (r runner[Tx]) run(ctx context.Context, tx Tx, statement Statement, values []value, out *result) error {
	count, err := r.db.run(ctx, tx, statement.Statement, values, out)
	if err == nil && statement.RequireRows != nil && count != *statement.RequireRows {
		return refusal(fmt.Sprintf("the row count is %d, and require_rows is %d", count, *statement.RequireRows))
	}
	return err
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
