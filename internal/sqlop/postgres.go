package sqlop

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/syncpoint-go/syncpoint/internal/sqltext"
)

// Postgres runs statements on PostgreSQL. Values travel as text in both directions, so
// that the server reads each one as the type of its place, and the driver rounds nothing.
func Postgres() Database[pgx.Tx] { return postgres{} }

type postgres struct{}

// PostgresText gives a statement as the server gets it. Each use of a name is a parameter of
// its own, since a parameter has one type.
func PostgresText(statement sqltext.Statement) string {
	return statement.Text(func(i int) string {
		if statement.Parameters[i].NullTest {
			return fmt.Sprintf(" $%d::text ", i+1)
		}
		return fmt.Sprintf(" $%d ", i+1)
	})
}

func (postgres) run(ctx context.Context, tx pgx.Tx, statement sqltext.Statement, values []value, out *result) (int64, error) {
	sql := PostgresText(statement)
	conn := connOf(tx)
	args, err := postgresArguments(ctx, conn, sql, values)
	if err != nil {
		return 0, err
	}
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	rows, err := tx.Query(ctx, sql, append([]any{pgx.QueryResultFormats{pgx.TextFormatCode}}, args...)...)
	if err != nil {
		return 0, err
	}
	defer rows.Close()
	types := conn.TypeMap()
	var count int64
	for ; rows.Next(); count++ {
		fields, cells := rows.FieldDescriptions(), rows.RawValues()
		if count == 0 {
			out.columns(fieldNames(fields))
		}
		if err := out.add(func(i int) json.RawMessage { return postgresCell(types, fields[i].DataTypeOID, cells[i]) }); err != nil {
			abandon() // Close would read all the remaining rows.
			return 0, err
		}
	}
	if count == 0 {
		count = rows.CommandTag().RowsAffected()
	}
	return count, rows.Err()
}

// connOf gives the connection, for its types. Asking with Conn would cost the branch its read-only vote.
func connOf(tx pgx.Tx) *pgx.Conn {
	if own, ok := tx.(interface{ ConnForTypes() *pgx.Conn }); ok {
		return own.ConnForTypes()
	}
	return tx.Conn()
}

func fieldNames(fields []pgconn.FieldDescription) []string {
	names := make([]string, len(fields))
	for i, field := range fields {
		names[i] = field.Name
	}
	return names
}

func postgresArguments(ctx context.Context, conn *pgx.Conn, sql string, values []value) ([]any, error) {
	// Few values are spelled by the type of their place, and only they pay for asking.
	oids := make([]uint32, len(values))
	if slices.ContainsFunc(values, spelledByType) {
		description, err := conn.PgConn().Prepare(ctx, "", sql, nil)
		if err != nil {
			return nil, err
		}
		copy(oids, description.ParamOIDs)
	}
	args := make([]any, len(values))
	for i, v := range values {
		if v.kind == null {
			continue
		}
		var err error
		if args[i], err = postgresText(conn.TypeMap(), oids[i], v); err != nil {
			return nil, err
		}
	}
	return args, nil
}

func spelledByType(v value) bool {
	digits, whole := v.whole()
	return v.kind == array || whole && digits != v.text
}

func postgresText(types *pgtype.Map, oid uint32, v value) (string, error) {
	if digits, whole := v.whole(); whole && (oid == pgtype.Int2OID || oid == pgtype.Int4OID || oid == pgtype.Int8OID) {
		return digits, nil
	}
	element, isArray := elementType(types, oid)
	if v.kind != array || !isArray {
		return v.text, nil
	}
	var items []json.RawMessage
	if err := json.Unmarshal([]byte(v.text), &items); err != nil {
		return "", v.refuse("is not a JSON array")
	}
	literals := make([]string, len(items))
	for i, raw := range items {
		item, err := newValue(v.name, raw)
		switch {
		case err != nil:
		case item.kind == null:
			literals[i] = "NULL"
		case element == pgtype.JSONOID || element == pgtype.JSONBOID:
			literals[i] = quoteElement(string(raw))
		case item.kind == array:
			literals[i], err = postgresText(types, oid, item)
		default:
			literals[i], err = postgresText(types, element, item)
			literals[i] = quoteElement(literals[i])
		}
		if err != nil {
			return "", err
		}
	}
	return "{" + strings.Join(literals, ",") + "}", nil
}

var elementEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func quoteElement(content string) string { return `"` + elementEscapes.Replace(content) + `"` }

func elementType(types *pgtype.Map, oid uint32) (uint32, bool) {
	if known, ok := types.TypeForOID(oid); ok {
		if codec, ok := known.Codec.(*pgtype.ArrayCodec); ok {
			return codec.ElementType.OID, true
		}
	}
	return 0, false
}

func postgresCell(types *pgtype.Map, oid uint32, cell []byte) json.RawMessage {
	if cell == nil {
		return jsonNull
	}
	switch oid {
	case pgtype.BoolOID:
		return strconv.AppendBool(nil, string(cell) == "t")
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.OIDOID, pgtype.NumericOID, pgtype.Float4OID, pgtype.Float8OID,
		pgtype.JSONOID, pgtype.JSONBOID:
		return jsonOrString(string(cell))
	}
	var items pgtype.Array[pgtype.Text]
	if element, ok := elementType(types, oid); ok && types.Scan(pgtype.TextArrayOID, pgx.TextFormatCode, cell, &items) == nil {
		return postgresArray(types, element, items.Dims, items.Elements)
	}
	return jsonString(string(cell))
}

func postgresArray(types *pgtype.Map, element uint32, dimensions []pgtype.ArrayDimension, items []pgtype.Text) json.RawMessage {
	switch {
	case len(items) == 0:
		return json.RawMessage("[]")
	case len(dimensions) == 0 && !items[0].Valid:
		return jsonNull
	case len(dimensions) == 0:
		return postgresCell(types, element, []byte(items[0].String))
	}
	var parts []string
	for part := range slices.Chunk(items, len(items)/int(dimensions[0].Length)) {
		parts = append(parts, string(postgresArray(types, element, dimensions[1:], part)))
	}
	return json.RawMessage("[" + strings.Join(parts, ",") + "]")
}

// postgresPassing has the SQLSTATE classes and codes that are about the moment, and not
// the work. They are the ones listed because RAISE may choose any code.
var postgresPassing = []string{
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
		slices.ContainsFunc(postgresPassing, func(prefix string) bool { return strings.HasPrefix(server.Code, prefix) }) {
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
