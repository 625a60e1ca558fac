package postgres

import "context"

// link runs queries on one connection, whatever its driver. It stops at the first that fails.
type link func(ctx context.Context, queries ...query) error

// lender has the connections for finishing, which no session can take.
type lender interface {
	// lend rolls back what use leaves open. It fails if a commit may not have reached the standbys.
	lend(ctx context.Context, use func(link) error) error
	close()
}

// query is one statement for a link.
type query struct {
	sql  string
	args []any
	// targets, if it is set, says for each row where to scan it. A nil target skips its column.
	targets func() []any
	// count, if it is set, gets the number of rows that the statement changed.
	count *int64
	// waitsIf is set for a statement that commits. It is an SQL condition, evaluated just before the
	// statement, that is true if the commit has something to send to the standbys.
	waitsIf string
}

var (
	beginCurrent = ask("BEGIN ISOLATION LEVEL READ COMMITTED")
	commitWork   = query{sql: "COMMIT", waitsIf: "pg_current_xact_id_if_assigned() IS NOT NULL"}
)

func ask(sql string, args ...any) query { return query{sql: sql, args: args} }

// into scans the query's row, and leaves the targets alone if there is none.
func (q query) into(targets ...any) query {
	q.targets = func() []any { return targets }
	return q
}

func (q query) counting(count *int64) query {
	q.count = count
	return q
}

// collect appends the query's rows to a list.
func collect[T any](q query, list *[]T, fields func(*T) []any) query {
	q.targets = func() []any {
		*list = append(*list, *new(T))
		return fields(&(*list)[len(*list)-1])
	}
	return q
}
