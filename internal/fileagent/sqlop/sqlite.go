package sqlop

import (
	"context"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	modernc "modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

// SQLite runs statements on SQLite.
func SQLite() Database[sqlstore.Tx] { return sqlite{} }

type sqlite struct{}

func (sqlite) run(ctx context.Context, tx sqlstore.Tx, statement sqltext.Statement, values []value, out *result) (int64, error) {
	c := call{cell: sqliteCell}
	var err error
	c.sql, _, err = spread(sqltext.SQLite, statement, values, func(_ int, v value) (string, error) {
		mark, arg, err := sqliteParameter(v)
		c.args = append(c.args, arg)
		return mark, err
	})
	switch {
	case err != nil:
		return 0, err
	case !statement.Query:
		return c.exec(ctx, tx)
	case len(out.wanted) > 0:
		c.spellTimes(tx, statement, out.wanted)
	}
	count, _, err := c.query(ctx, tx, out)
	return count, err
}

// spellTimes makes the statement return the stored text of the times that follow-ups use. The driver
// always parses a column that is declared as a time, but leaves an expression alone.
func (c *call) spellTimes(tx sqlstore.Tx, statement sqltext.Statement, wanted []string) {
	var columns []modernc.ColumnInfo
	if own, ok := tx.(interface {
		Driver(use func(driver.Conn))
	}); ok && (statement.Returning || len(statement.Returns) > 0 || strings.Contains(c.sql, "*")) {
		own.Driver(func(conn driver.Conn) {
			if describer, ok := conn.(interface {
				ColumnInfo(query string) ([]modernc.ColumnInfo, error)
			}); ok {
				columns, _ = describer.ColumnInfo(c.sql) // The run itself reports what is wrong with the statement.
			}
		})
	}
	more := ""
	for i, column := range columns {
		if has(wanted, column.Name) && slices.Contains([]string{"DATE", "DATETIME", "TIMESTAMP"}, strings.ToUpper(column.DeclType)) {
			name := column.Name
			if statement.Returning {
				name = column.OriginName
			}
			c.spelled, more = append(c.spelled, i), more+`, +"`+strings.ReplaceAll(name, `"`, `""`)+`"`
		}
	}
	if statement.Returning {
		c.sql += more
	} else if more != "" {
		c.sql = "SELECT *" + more + " FROM (" + c.sql + ")"
	}
}

func sqliteParameter(v value) (mark string, arg any, err error) {
	switch v.form() {
	case binary:
		return "unhex(?)", v.text, nil
	case garbled:
		return "(unhex(?) || '')", v.returned.Exact, nil
	case verbatim:
		return "?", v.returned.Exact, nil
	case double:
		arg, err = strconv.ParseFloat(v.returned.Exact, 64)
		return "?", arg, err
	}
	if v.use.Ordered && v.hasOffset() {
		return "", nil, v.refuse("has an offset from UTC, and SQLite would compare it as text: " +
			"send UTC, or write datetime(:" + v.name + ")")
	}
	if v, err = v.asComputed(); err == nil {
		arg, err = sqliteArgument(v)
	}
	return "?", arg, err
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

func sqliteCell(typeName string, scanned any) cell {
	switch stored := scanned.(type) {
	case nil:
		return cell{JSON: jsonNull}
	case []byte:
		return binaryCell(stored)
	case time.Time:
		return cell{JSON: jsonString(sqliteTime(typeName, stored))}
	case string:
		if typeName == "JSON" {
			return textCell(jsonOrString(stored), stored)
		}
		return stringCell(stored)
	case int64:
		if strings.HasPrefix(typeName, "BOOL") && (stored == 0 || stored == 1) {
			return cell{JSON: strconv.AppendBool(nil, stored == 1)}
		}
	case float64:
		encoded, err := json.Marshal(stored)
		if err != nil {
			encoded = jsonString(fmt.Sprint(stored))
		}
		return doubleCell(encoded, stored)
	}
	return cell{JSON: jsonOrString(fmt.Sprint(scanned))}
}

// sqliteTime writes a time as SQLite's own functions do.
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
