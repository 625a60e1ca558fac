package sqlop

import (
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
)

func (p postgres) arguments(ctx context.Context, tx pgx.Tx, sql string, values []value) (args []any, err error) {
	types := make([]pgType, len(values))
	if slices.ContainsFunc(values, spelledByType) {
		if types, err = p.parameters(ctx, tx, sql); err != nil {
			return nil, err
		}
	}
	args = make([]any, len(values))
	for i, v := range values {
		switch {
		case v.form() == verbatim && types[i].takes(v.returned.Type):
			args[i] = v.returned.Exact
		case v.kind != null:
			if args[i], err = postgresText(types[i], v); err != nil {
				return nil, err
			}
		}
	}
	return args, nil
}

// spelledByType reports whether the value's text can depend on the type of its place.
func spelledByType(v value) bool {
	digits, whole := v.whole()
	return v.kind == array || v.kind == text || v.form() != plain || whole && digits != v.text
}

func postgresText(t pgType, v value) (string, error) {
	digits, whole := v.whole()
	switch {
	case whole && (t.oid == pgtype.Int2OID || t.oid == pgtype.Int4OID || t.oid == pgtype.Int8OID):
		return digits, nil
	case v.kind == text && isJSON(t.oid) && !isDocument(v.text):
		return string(jsonString(v.text)), nil
	case v.hasOffset() && (t.oid == pgtype.TimestampOID || t.oid == pgtype.TimeOID):
		return "", v.refuse("has an offset from UTC, which a time without a zone would drop: write :" + v.name + "::timestamptz")
	case v.kind != array || t.element == 0:
		return v.text, nil
	}
	items, err := v.elements()
	literals := make([]string, len(items))
	for i := 0; err == nil && i < len(items); i++ {
		switch item := items[i]; {
		case item.kind == null:
			literals[i] = "NULL"
		case item.kind == text && isJSON(t.element):
			literals[i] = quoteElement(string(jsonString(item.text)))
		case item.kind == array && !isJSON(t.element):
			literals[i], err = postgresText(t, item)
		default:
			item.returned = v.returned
			literals[i], err = postgresText(pgType{oid: t.element}, item)
			literals[i] = quoteElement(literals[i])
		}
	}
	return "{" + strings.Join(literals, t.delimiter()) + "}", err
}

// isDocument reports whether a string is JSON that its caller has encoded.
func isDocument(content string) bool {
	content = strings.TrimSpace(content)
	return content != "" && strings.ContainsAny(content[:1], `{["`) && json.Valid([]byte(content))
}

var elementEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func quoteElement(content string) string { return `"` + elementEscapes.Replace(content) + `"` }

// postgresCell keeps the text of the types whose JSON loses something: JSON's own null and strings,
// and an array's bounds.
func postgresCell(types *pgtype.Map, t pgType, content []byte) cell {
	c := cell{JSON: postgresJSON(types, t, content)}
	if content != nil && (t.element != 0 || isJSON(t.oid)) {
		c.Form, c.Exact, c.Type = verbatim, string(content), t.oid
	}
	return c
}

func postgresJSON(types *pgtype.Map, t pgType, content []byte) json.RawMessage {
	if content == nil {
		return jsonNull
	}
	switch t.oid {
	case pgtype.BoolOID:
		return strconv.AppendBool(nil, string(content) == "t")
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.OIDOID, pgtype.NumericOID, pgtype.Float4OID, pgtype.Float8OID,
		pgtype.JSONOID, pgtype.JSONBOID:
		return jsonOrString(string(content))
	}
	var items pgtype.Array[pgtype.Text]
	if t.element != 0 && t.delimiter() == "," && types.Scan(pgtype.TextArrayOID, pgx.TextFormatCode, content, &items) == nil {
		return postgresArray(types, pgType{oid: t.element}, items.Dims, items.Elements)
	}
	return jsonString(string(content))
}

func postgresArray(types *pgtype.Map, element pgType, dimensions []pgtype.ArrayDimension, items []pgtype.Text) json.RawMessage {
	switch {
	case len(items) == 0:
		return json.RawMessage("[]")
	case len(dimensions) == 0 && !items[0].Valid:
		return jsonNull
	case len(dimensions) == 0:
		return postgresJSON(types, element, []byte(items[0].String))
	}
	var parts []string
	for part := range slices.Chunk(items, len(items)/int(dimensions[0].Length)) {
		parts = append(parts, string(postgresArray(types, element, dimensions[1:], part)))
	}
	return json.RawMessage("[" + strings.Join(parts, ",") + "]")
}
