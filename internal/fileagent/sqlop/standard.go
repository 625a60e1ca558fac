package sqlop

import (
	"context"
	"database/sql"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// call is a statement for a driver of database/sql.
type call struct {
	sql  string
	args []any
	// cell converts a value that the driver gave for a column of the named type.
	cell func(typeName string, scanned any) cell
	// prepared asks for the binary protocol even without arguments.
	prepared bool
	// spelled has the columns whose stored text is repeated in further columns, which end each row.
	spelled []int
}

func (c call) exec(ctx context.Context, tx sqlstore.Tx) (int64, error) {
	return sqlstore.Affected(tx.ExecContext(ctx, c.sql, c.args...))
}

// query reads every result set, since a procedure can fail after its first. Tabular
// says that there was one with columns.
func (c call) query(ctx context.Context, tx sqlstore.Tx, out *result) (count int64, tabular bool, err error) {
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	query := func(ctx context.Context, args ...any) (*sql.Rows, error) { return tx.QueryContext(ctx, c.sql, args...) }
	if c.prepared {
		statement, err := tx.PrepareContext(ctx, c.sql)
		if err != nil {
			return 0, false, err
		}
		defer func() { _ = statement.Close() }()
		query = statement.QueryContext
	}
	rows, err := query(ctx, c.args...)
	if err != nil {
		return 0, false, err
	}
	defer func() { _ = rows.Close() }() // Err has reported what matters.
	for more := true; more; more = rows.NextResultSet() {
		columns, err := rows.ColumnTypes()
		if err != nil {
			return 0, false, err
		}
		read, err := c.read(rows, columns, out)
		if err != nil {
			abandon() // Close would read all the remaining rows.
			return 0, false, err
		}
		count, tabular = count+read, tabular || len(columns) > 0
	}
	return count, tabular, rows.Err()
}

func (c call) read(rows *sql.Rows, columns []*sql.ColumnType, out *result) (count int64, err error) {
	names, cells, targets := make([]string, len(columns)), make([]any, len(columns)), make([]any, len(columns))
	for i, column := range columns {
		names[i], targets[i] = column.Name(), &cells[i]
	}
	shown := len(names) - len(c.spelled)
	out.columns(names[:shown])
	cellAt := func(i int) cell {
		converted := c.cell(columns[i].DatabaseTypeName(), cells[i])
		if n := slices.Index(c.spelled, i); n >= 0 {
			if stored, isText := cells[shown+n].(string); isText {
				return textCell(converted.JSON, stored)
			}
		}
		return converted
	}
	for ; rows.Next(); count++ {
		if err := rows.Scan(targets...); err != nil {
			return 0, err
		}
		if err := out.add(cellAt); err != nil {
			return 0, err
		}
	}
	return count, rows.Err()
}
