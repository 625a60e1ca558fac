package sqlop

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Postgres runs statements on PostgreSQL. Values travel as text in both directions, so
// that the server reads each one as the type of its place, and the driver rounds nothing.
func Postgres() Database[pgx.Tx] { return postgres{&pgCatalog{}} }

type postgres struct{ *pgCatalog }

// PostgresText gives a statement as the server gets it. Each use of a name is a parameter of
// its own, since a parameter has one type.
func PostgresText(statement sqltext.Statement) string {
	return statement.Text(func(i int) string { return postgresMark(i, statement.Parameters[i]) })
}

func postgresMark(index int, use sqltext.Parameter) string {
	if use.NullTest {
		return fmt.Sprintf(" $%d::text ", index+1)
	}
	return fmt.Sprintf(" $%d ", index+1)
}

func (p postgres) run(ctx context.Context, tx pgx.Tx, statement sqltext.Statement, values []value, out *result) (int64, error) {
	if err := p.keepWhole(ctx, tx, statement, values); err != nil {
		return 0, err
	}
	sql, values, err := spread(sqltext.Postgres, statement, values, func(i int, v value) (string, error) {
		return postgresMark(i, v.use), nil
	})
	if err != nil {
		return 0, err
	}
	args, err := p.arguments(ctx, tx, sql, values)
	if err != nil {
		return 0, err
	}
	got, err := fetch(ctx, tx, sql, args, out.discard)
	if err != nil || out.discard {
		return got.count, err
	}
	// Only now is the connection free for questions about types.
	types, err := p.typesOf(ctx, tx, got.oids)
	if err != nil {
		return 0, err
	}
	out.columns(got.names)
	for _, row := range got.rows {
		if err := out.add(func(i int) cell { return postgresCell(connOf(tx).TypeMap(), types[i], row[i]) }); err != nil {
			return 0, err
		}
	}
	return got.count, nil
}

// keepWhole leaves an array as one value where "IN (...)" compares arrays, and an object where it compares JSON.
func (p postgres) keepWhole(ctx context.Context, tx pgx.Tx, statement sqltext.Statement, values []value) error {
	isCompound := func(v value) bool { return v.use.List && v.kind >= array && v.text != "" }
	if !slices.ContainsFunc(values, isCompound) {
		return nil
	}
	types, err := p.parameters(ctx, tx, PostgresText(statement))
	for i := 0; err == nil && i < len(values); i++ {
		if v := &values[i]; isCompound(*v) && (types[i].element != 0 || (v.kind == object && isJSON(types[i].oid))) {
			v.isList, v.use.List = false, false
		}
	}
	return err
}

type fetched struct {
	names []string
	oids  []uint32
	rows  [][][]byte
	count int64
}

// maxFetchedBytes is more than a result may have, as JSON loses its white space.
const maxFetchedBytes = 4 * protocol.MaxResultBytes

func fetch(ctx context.Context, tx pgx.Tx, sql string, args []any, discard bool) (got fetched, err error) {
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	rows, err := tx.Query(ctx, sql, append([]any{pgx.QueryResultFormats{pgx.TextFormatCode}}, args...)...)
	if err != nil {
		return got, err
	}
	defer rows.Close()
	for size := 0; rows.Next(); got.count++ {
		if discard {
			continue
		}
		row := slices.Clone(rows.RawValues())
		for i := range row {
			row[i], size = bytes.Clone(row[i]), size+len(row[i])
		}
		if got.rows, size = append(got.rows, row), size+len(row)+1; size > maxFetchedBytes {
			abandon() // Close would read all the remaining rows.
			return got, errTooLarge
		}
	}
	for _, field := range rows.FieldDescriptions() {
		got.names, got.oids = append(got.names, field.Name), append(got.oids, field.DataTypeOID)
	}
	if got.count == 0 {
		got.count = rows.CommandTag().RowsAffected()
	}
	return got, rows.Err()
}

// connOf gives the connection, for its types. Asking with Conn would cost the branch its read-only vote.
func connOf(tx pgx.Tx) *pgx.Conn {
	if own, ok := tx.(interface{ ConnForTypes() *pgx.Conn }); ok {
		return own.ConnForTypes()
	}
	return tx.Conn()
}

// postgresTransient has the SQLSTATE classes and codes of transient errors, which say nothing about the
// work. The list names these, and not the permanent errors, because RAISE may choose any code.
var postgresTransient = []string{
	"08",    // Connection.
	"25006", // A read-only server, as during a failover.
	"26000", // A prepared statement that a proxy has lost.
	"40",    // Deadlock and serialization.
	"42P05", // One that a proxy has kept for another client.
	"53",    // Disk, memory and connection limits.
	"55006", // Object in use.
	"55P03", // Lock timeout.
	"57",    // Shutdown and statement timeout.
	"58",    // I/O.
	"XX",    // Internal.
}

func (postgres) verdict(err error) (string, bool) {
	server, ok := errors.AsType[*pgconn.PgError](err)
	if !ok || server.SeverityUnlocalized != "ERROR" ||
		slices.ContainsFunc(postgresTransient, func(prefix string) bool { return strings.HasPrefix(server.Code, prefix) }) {
		return "", false
	}
	if server.Routine == "RevalidateCachedQuery" {
		return "", false // A table has changed, and the driver prepares the statement anew.
	}
	message := fmt.Sprintf("%s (SQLSTATE %s)", server.Message, server.Code)
	if server.Code == "42P18" || server.Code == "42725" {
		message += ": give the parameter a type, as in :name::bigint"
	}
	return message, true
}
