package sqlop

import (
	"context"
	"database/sql"
	"encoding/json"

	"github.com/syncpoint-go/syncpoint/internal/sqlstore"
)

// call is a statement for a driver of database/sql.
type call struct {
	sql  string
	args []any
	// cell converts a value that the driver gave for a column of the named type.
	cell func(typeName string, scanned any) json.RawMessage
}

func (c call) exec(ctx context.Context, tx sqlstore.Tx) (int64, error) {
	return sqlstore.Affected(tx.ExecContext(ctx, c.sql, c.args...))
}

// query reads every result set, since a procedure can fail after its first. Tabular
// says that there was one with columns.
func (c call) query(ctx context.Context, tx sqlstore.Tx, out *result) (count int64, tabular bool, err error) {
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	rows, err := tx.QueryContext(ctx, c.sql, c.args...)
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
	out.columns(names)
	for ; rows.Next(); count++ {
		if err := rows.Scan(targets...); err != nil {
			return 0, err
		}
		if err := out.add(func(i int) json.RawMessage { return c.cell(columns[i].DatabaseTypeName(), cells[i]) }); err != nil {
			return 0, err
		}
	}
	return count, rows.Err()
}
