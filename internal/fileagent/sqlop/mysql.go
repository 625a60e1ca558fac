package sqlop

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/syncpoint-go/syncpoint/internal/participant/mysqlerr"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

// MySQL runs statements on MySQL or MariaDB.
func MySQL() Database[sqlstore.Tx] { return mysql{} }

type mysql struct{}

// The limits of DECIMAL that MySQL and MariaDB share.
const (
	maxPrecision = 65
	maxScale     = 30
)

func (mysql) run(ctx context.Context, tx sqlstore.Tx, statement sqltext.Statement, values []value, out *result) (count int64, err error) {
	// As text, the server gives only six digits of a FLOAT.
	c := call{cell: mysqlCell, prepared: len(out.wanted) > 0 && len(values) == 0}
	c.sql, values, err = spread(sqltext.MySQL, statement, values, func(_ int, v value) (string, error) {
		mark, arg, err := mysqlParameter(v)
		c.args = append(c.args, arg)
		return mark, err
	})
	tabular := false
	switch {
	case err != nil:
	case !statement.Query:
		count, err = c.exec(ctx, tx)
	default:
		count, tabular, err = c.query(ctx, tx, out)
		if mysqlerr.Number(err) == mysqlerr.NotPreparable && c.prepared {
			c.prepared = false
			count, tabular, err = c.query(ctx, tx, out)
		}
		if err == nil && !tabular {
			// The driver keeps the count of a CALL or a SELECT INTO to itself.
			err = tx.QueryRowContext(ctx, "SELECT GREATEST(ROW_COUNT(), 0)").Scan(&count)
		}
	}
	if !tabular && statement.Upserts > 0 {
		// The server counts a row that was there twice.
		count = min(count, int64(statement.Upserts))
	}
	if err == nil && slices.ContainsFunc(values, func(v value) bool { return v.returned == nil && v.kind != null }) {
		err = checkWarnings(ctx, tx, values)
	}
	return count, err
}

func mysqlParameter(v value) (mark string, arg any, err error) {
	switch v.form() {
	case binary:
		return " UNHEX(?)", v.text, nil
	case garbled:
		return " UNHEX(?)", v.returned.Exact, nil
	case verbatim:
		return "?", v.returned.Exact, nil
	case double:
		arg, err = strconv.ParseFloat(v.returned.Exact, 64)
		return "?", arg, err
	}
	if v, err = v.asComputed(); err != nil {
		return "", nil, err
	}
	return mysqlArgument(v)
}

// mysqlArgument casts a decimal, which the driver can send only as a string. The server
// would compute with that string as a double.
func mysqlArgument(v value) (placeholder string, arg any, err error) {
	switch v.kind {
	case null:
		return "?", nil, nil
	case boolean:
		return "?", v.text == "true", nil
	case number:
		before, after, pointed := strings.Cut(strings.TrimPrefix(v.text, "-"), ".")
		if n, ok := v.int64(); ok && !pointed {
			return "?", n, nil
		}
		if len(before)+len(after) > maxPrecision || len(after) > maxScale {
			return "", nil, v.refuse(fmt.Sprintf("does not fit a DECIMAL, which has %d digits, %d of them after the point: "+
				"send it as a string", maxPrecision, maxScale))
		}
		return fmt.Sprintf(" CAST(? AS DECIMAL(%d,%d))", maxPrecision, len(after)), v.text, nil
	default:
		return "?", v.text, nil
	}
}

func mysqlCell(typeName string, scanned any) cell {
	content, isBytes := scanned.([]byte)
	if !isBytes {
		shown := jsonOrString(fmt.Sprint(scanned))
		switch number := scanned.(type) {
		case nil:
			shown = jsonNull
		case float32:
			return doubleCell(shown, float64(number))
		case float64:
			return doubleCell(shown, number)
		}
		return cell{JSON: shown}
	}
	switch {
	case typeName == "DECIMAL":
		digits := withoutZerofill(string(content))
		if _, fraction, _ := strings.Cut(digits, "."); len(fraction) > maxScale {
			return textCell(jsonOrString(digits), digits)
		}
		return cell{JSON: jsonOrString(digits)}
	case typeName == "JSON":
		return textCell(jsonOrString(string(content)), string(content))
	case strings.HasSuffix(typeName, "BIGINT"):
		return cell{JSON: jsonOrString(string(content))}
	case typeName == "BIT":
		return cell{JSON: new(big.Int).SetBytes(content).Append(nil, 10)}
	case strings.HasSuffix(typeName, "BLOB"), strings.HasSuffix(typeName, "BINARY"), typeName == "GEOMETRY", typeName == "VECTOR":
		return binaryCell(content)
	}
	return stringCell(string(content))
}

func withoutZerofill(digits string) string {
	for len(digits) > 1 && digits[0] == '0' && digits[1] != '.' {
		digits = digits[1:]
	}
	return digits
}

// mysqlTransient has the numbers of transient errors, which say nothing about the work. The list names
// these, and not the permanent errors, because SIGNAL may choose any number.
var mysqlTransient = []uint16{
	1020, 1205, 1206, 1213, 1402, 1613, 1614, 3572, // Locks.
	3, 1021, 1026, 1030, 1037, 1038, 1041, 1114, 1180, 1226, 1461, 1637, // Disk, memory and limits.
	1053, 1317, 1927, 1969, 3024, 4031, // Shutdown, KILL and timeouts.
	1290, 1792, 1836, // A read-only server, as during a failover.
	1412, 1615, // A table has just changed.
}

func (mysql) verdict(err error) (string, bool) {
	server, ok := errors.AsType[*gomysql.MySQLError](err)
	if !ok {
		return "", false
	}
	class := string(server.SQLState[:2])
	if class == "08" || class == "40" || slices.Contains(mysqlTransient, server.Number) {
		return "", false
	}
	return fmt.Sprintf("%s (error %d)", server.Message, server.Number), true
}
