package mysql

import (
	"context"
	"database/sql"
	"encoding/hex"
	"fmt"
	"strings"
)

// inlined runs this package's own statements with their arguments written into the
// text. The driver would otherwise prepare each one first, at twice the round trips,
// and its interpolateParams would change how the operations' statements run as well.
type inlined struct{ Tx }

func (i inlined) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	return i.Tx.ExecContext(ctx, inline(query, args))
}

func (i inlined) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	return i.Tx.QueryContext(ctx, inline(query, args))
}

func (i inlined) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	return i.Tx.QueryRowContext(ctx, inline(query, args))
}

// inline writes text in hexadecimal, which no character set or SQL mode can misread.
func inline(query string, args []any) string {
	var text strings.Builder
	for _, arg := range args {
		before, after, _ := strings.Cut(query, "?")
		text.WriteString(before)
		switch arg := arg.(type) {
		case int, int64:
			fmt.Fprint(&text, arg)
		case []byte:
			text.WriteString("x'" + hex.EncodeToString(arg) + "'")
		default:
			text.WriteString("x'" + hex.EncodeToString([]byte(fmt.Sprint(arg))) + "'")
		}
		query = after
	}
	text.WriteString(query)
	return text.String()
}
