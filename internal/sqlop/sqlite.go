package sqlop

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	modernc "modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/syncpoint-go/syncpoint/internal/sqlstore"
	"github.com/syncpoint-go/syncpoint/internal/sqltext"
)

// SQLite runs statements on SQLite.
func SQLite() Database[sqlstore.Tx] { return sqlite{} }

type sqlite struct{}

func (sqlite) run(ctx context.Context, tx sqlstore.Tx, statement sqltext.Statement, values []value, out *result) (int64, error) {
	c := call{sql: statement.Text(func(int) string { return "?" }), args: make([]any, len(values)), cell: sqliteCell}
	for i, v := range values {
		var err error
		if c.args[i], err = sqliteArgument(v); err != nil {
			return 0, err
		}
	}
	if !statement.Query {
		return c.exec(ctx, tx)
	}
	count, _, err := c.query(ctx, tx, out)
	return count, err
}

// sqliteArgument never binds a number as text, which would keep its digits: SQLite
// holds any text to be greater than any number, so ":amount > 0" would pass -0.5.
func sqliteArgument(v value) (any, error) {
	switch v.kind {
	case null:
		return nil, nil //nolint:nilnil // Nil is SQL's NULL.
	case boolean:
		return v.text == "true", nil
	case number:
		if n, ok := v.int64(); ok {
			return n, nil
		}
		digits, whole := v.whole()
		if !whole {
			digits = strings.TrimRight(v.text, "0")
		}
		if f, err := strconv.ParseFloat(v.text, 64); err == nil && strconv.FormatFloat(f, 'f', -1, 64) == digits {
			return f, nil
		}
		return nil, v.refuse("has more digits than SQLite's numbers keep: send it as a string, for a TEXT column")
	default:
		return v.text, nil
	}
}

func sqliteCell(typeName string, scanned any) json.RawMessage {
	switch cell := scanned.(type) {
	case nil:
		return jsonNull
	case []byte:
		return jsonString(hex.EncodeToString(cell))
	case time.Time:
		return jsonString(sqliteTime(typeName, cell))
	case string:
		if typeName == "JSON" {
			return jsonOrString(cell)
		}
		return jsonString(cell)
	case int64:
		if strings.HasPrefix(typeName, "BOOL") && (cell == 0 || cell == 1) {
			return strconv.AppendBool(nil, cell == 1)
		}
	case float64:
		if encoded, err := json.Marshal(cell); err == nil {
			return encoded
		}
	}
	return jsonOrString(fmt.Sprint(scanned))
}

// sqliteTime writes a time as SQLite's own functions do. The driver has parsed the text
// of the column, and cannot be told not to.
func sqliteTime(typeName string, t time.Time) string {
	const layout = "2006-01-02 15:04:05.999999999"
	if _, offset := t.Zone(); offset != 0 {
		return t.Format(layout + "-07:00")
	}
	if typeName == "DATE" {
		return strings.TrimSuffix(t.Format(layout), " 00:00:00")
	}
	return t.Format(layout)
}

func (sqlite) verdict(err error) (string, bool) {
	failure, ok := errors.AsType[*modernc.Error](err)
	if !ok {
		return "", false
	}
	switch failure.Code() & 0xff {
	case sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT, sqlite3.SQLITE_MISMATCH, sqlite3.SQLITE_TOOBIG, sqlite3.SQLITE_RANGE:
		return failure.Error(), true
	}
	return "", false
}
