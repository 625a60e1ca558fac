package sqlop

import (
	"context"
	"strconv"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
)

// pgType is a type with its domains taken off.
type pgType struct {
	// element is zero unless it is an array.
	oid, element uint32
}

func isJSON(oid uint32) bool { return oid == pgtype.JSONOID || oid == pgtype.JSONBOID }

// takes reports whether it reads the text of the other type as the same value.
func (t pgType) takes(oid uint32) bool { return t.oid == oid || (isJSON(t.oid) && isJSON(oid)) }

func (t pgType) delimiter() string {
	if t.element == pgtype.BoxOID {
		return ";"
	}
	return ","
}

// pgCatalog asks the server about types, and remembers the answers for a moment, as tables change.
type pgCatalog struct {
	mu         sync.Mutex
	since      time.Time
	types      map[uint32]pgType
	statements map[string][]pgType
}

const catalogLife = time.Second

func (c *pgCatalog) locked(use func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.since) > catalogLife {
		c.since, c.types, c.statements = time.Now(), map[uint32]pgType{}, map[string][]pgType{}
	}
	use()
}

// parameters gives the types of a statement's parameters.
func (c *pgCatalog) parameters(ctx context.Context, tx pgx.Tx, sql string) (types []pgType, err error) {
	c.locked(func() { types = c.statements[sql] })
	if types != nil {
		return types, nil
	}
	description, err := connOf(tx).PgConn().Prepare(ctx, "", sql, nil)
	if err == nil {
		types, err = c.typesOf(ctx, tx, description.ParamOIDs)
	}
	if err == nil {
		c.locked(func() { c.statements[sql] = types })
	}
	return types, err
}

func (c *pgCatalog) typesOf(ctx context.Context, tx pgx.Tx, oids []uint32) (types []pgType, err error) {
	types = make([]pgType, len(oids))
	for i := 0; err == nil && i < len(oids); i++ {
		types[i], err = c.typeOf(ctx, tx, oids[i])
	}
	return types, err
}

func (c *pgCatalog) typeOf(ctx context.Context, tx pgx.Tx, oid uint32) (t pgType, err error) {
	if builtIn, ok := connOf(tx).TypeMap().TypeForOID(oid); ok {
		if codec, ok := builtIn.Codec.(*pgtype.ArrayCodec); ok {
			return pgType{oid, codec.ElementType.OID}, nil
		}
		return pgType{oid: oid}, nil
	}
	c.locked(func() { t = c.types[oid] })
	if t.oid != 0 {
		return t, nil
	}
	var base, element uint32
	err = tx.QueryRow(ctx, "SELECT typbasetype, CASE WHEN typinput = 'pg_catalog.array_in'::regproc THEN typelem ELSE 0 END "+
		"FROM pg_catalog.pg_type WHERE oid = $1::oid",
		strconv.FormatUint(uint64(oid), 10)).Scan(&base, &element)
	switch {
	case err != nil:
	case base != 0:
		t, err = c.typeOf(ctx, tx, base)
	case element != 0:
		t, err = c.typeOf(ctx, tx, element)
		t = pgType{oid, t.oid}
	default:
		t.oid = oid
	}
	if err == nil {
		c.locked(func() { c.types[oid] = t })
	}
	return t, err
}
