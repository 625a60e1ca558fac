package agentfile

import (
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

var seed = flag.Uint64("seed", 1, "the seed of the values")

// sample is a value as an SQL literal, and as a caller's JSON if a caller can give it.
type sample struct{ sql, json string }

type sampler struct {
	*rand.Rand
	*fixture
}

func (s sampler) one(choices ...string) string { return choices[s.IntN(len(choices))] }

func (s sampler) quoted(text string) sample {
	encoded, _ := json.Marshal(text) //nolint:errchkjson // It is a string.
	if s.resource == "mysql" {
		text = strings.ReplaceAll(text, `\`, `\\`)
	}
	return sample{"'" + strings.ReplaceAll(text, "'", "''") + "'", string(encoded)}
}

func (s sampler) words() string {
	text := ""
	for range s.IntN(4) {
		text += s.one("", " ", "'", `"`, `\`, ",", "{", "}", "[1]", "null", "NULL",
			"true", "007", "1e3", "é", "東", "😀", "\n", "%", ":v", "?", "$1", "<", "\ufffd")
	}
	return text
}

func (s sampler) text() sample { return s.quoted(s.words()) }

func (s sampler) integer() sample {
	digits := s.one("0", "-9223372036854775807", "9223372036854775807",
		strconv.FormatInt(s.Int64()>>s.IntN(63), 10), strconv.Itoa(-s.IntN(1000)))
	return sample{digits, digits + s.one("", ".0", "e0")}
}

func (s sampler) decimal() sample {
	digits := fmt.Sprintf("%s%d%d.%04d", s.one("", "-"), 1+s.IntN(9), s.Int64()>>s.IntN(63), s.IntN(10000))
	return sample{digits, s.one(digits, strconv.Quote(digits))}
}

func (s sampler) double() sample {
	number := []float64{1, 0.1, 1e300, 1e-300, 1 << 63, s.NormFloat64(), math.Ldexp(s.Float64(), s.IntN(160)-80)}[s.IntN(7)]
	digits := strconv.FormatFloat(number, 'e', -1, 64)
	return sample{digits, digits}
}

func (s sampler) single() sample {
	return sample{sql: strconv.FormatFloat(s.NormFloat64()*1e6, 'e', -1, 32)}
}

func (s sampler) flag() sample {
	word := s.one("true", "false")
	return sample{word, word}
}

func (s sampler) bytes() sample {
	content := make([]byte, s.IntN(17))
	for i := range content {
		content[i] = []byte{0, 0xff, ' ', 'a', byte(s.UintN(256))}[s.IntN(5)]
	}
	return sample{sql: s.pick(`'\x`, "x'", "x'") + hex.EncodeToString(content) + "'"}
}

func (s sampler) document() sample {
	text := s.one("null", `"12345"`, `"dark"`, `"null"`, `""`, "12345", "1.10",
		"true", "[]", `[1, [null]]`, `{"b": 1, "a": {"c": "é"}}`, s.text().json, `"{}"`)
	if text[0] == '{' || text[0] == '[' {
		return sample{s.quoted(text).sql, s.quoted(text).json}
	}
	return sample{sql: s.quoted(text).sql}
}

func times(layouts ...string) func(sampler) sample {
	return func(s sampler) sample {
		zone := time.FixedZone("", (s.IntN(5)-2)*5400)
		return s.quoted(time.UnixMicro(1e15 + s.Int64N(1e15)).In(zone).Format(s.one(layouts...)))
	}
}

func among(texts ...string) func(sampler) sample {
	return func(s sampler) sample { return s.quoted(s.one(texts...)) }
}

func literals(texts ...string) func(sampler) sample {
	return func(s sampler) sample { return sample{sql: s.one(texts...)} }
}

func arrayOf(cast string, item func(sampler) sample) func(sampler) sample {
	return func(s sampler) sample {
		var literals, texts []string
		givable := true
		for range s.IntN(4) {
			next := []sample{item(s), item(s), {"NULL", "null"}}[s.IntN(3)]
			literals, texts, givable = append(literals, next.sql), append(texts, next.json), givable && next.json != "" && cast != "jsonb"
		}
		array := sample{sql: "ARRAY[" + strings.Join(literals, ",") + "]::" + cast + "[]"}
		if givable {
			array.json = "[" + strings.Join(texts, ",") + "]"
		}
		return array
	}
}

const (
	wall  = "2006-01-02 15:04:05.999999"
	level = "ENUM ('low', 'a,b', 'NULL')"
)

var (
	levels = among("low", "a,b", "NULL")
	uuids  = among("00000000-0000-0000-0000-000000000000", "0199c82c-c000-7001-8f3a-5d1e7c9b2a64")
)

// columnTypes has a source of values for each type of each database.
var columnTypes = map[string]map[string]func(sampler) sample{
	"postgres": {
		"bigint": sampler.integer, "cents": sampler.integer, "numeric": sampler.decimal, "float8": sampler.double, "real": sampler.single,
		"boolean": sampler.flag, "text": sampler.text, "char(20)": sampler.text,
		"bytea": sampler.bytes, "json": sampler.document, "jsonb": sampler.document,
		"document": sampler.document, "date": times(time.DateOnly), "timestamp": times(wall),
		"timestamptz": times(time.RFC3339Nano), "timetz": times("15:04:05-07:00"),
		"interval": among("1 year -2 days 00:00:01.5", "-1 mons"), "uuid": uuids, "level": levels, "money": among("12.34", "-1000000"),
		"inet": among("10.0.0.1/8", "::1"), "varbit": among("", "0010"), "int8range": among("empty", "[1,)"),
		"point": among("(0.1,-2)"), "pair": among(`(1,"a,b")`, "(,)"),
		"tsvector": among("a:1 'b c':2"), "numeric(9, 2)": literals("'NaN'", "-0.50"),
		"double precision": literals("'-Infinity'", "'-0'", "'NaN'", "'5e-324'"),
		"text[]":           arrayOf("text", sampler.text),
		"cents[]":          arrayOf("cents", sampler.integer), "level[]": arrayOf("level", levels),
		"jsonb[]": arrayOf("jsonb", sampler.document), "bytea[]": arrayOf("bytea", sampler.bytes),
		"int[]": literals("'[0:1]={1,2}'", "'{{1,2},{3,NULL}}'"), "box[]": literals("'{(1,1),(0,0);(2,2),(1,1)}'"),
	},
	"mysql": {
		"BIGINT": sampler.integer, "BIGINT UNSIGNED": literals("18446744073709551615", "0"),
		"INT ZEROFILL": literals("7"), "DECIMAL(40,4)": sampler.decimal,
		"DECIMAL(50,38)": literals("0.12345678901234567890123456789012345678"),
		"DOUBLE":         sampler.double, "FLOAT": sampler.single, "BOOLEAN": sampler.flag,
		"TEXT CHARACTER SET utf8mb4": sampler.text, "VARCHAR(9) CHARACTER SET latin1": among("José", "€"),
		"BINARY(16)": sampler.bytes, "VARBINARY(16)": sampler.bytes,
		"BLOB": sampler.bytes, "BIT(64)": literals("b'0'", "18446744073709551615", "b'110001'"),
		"JSON": sampler.document, "DATE": times(time.DateOnly),
		"DATETIME(6)": times(wall), "TIMESTAMP(6) NULL": times(wall),
		"TIME(6)": among("-838:59:59", "01:02:03.000004"), "YEAR": literals("0", "2155"),
		level: levels, "ENUM ('2', '1')": among("1", "2"), "SET ('a', 'b')": among("", "a,b"),
		"UUID": uuids, "INET6": among("::1"), "GEOMETRY": literals("POINT(1, 0.1)"),
	},
	"sqlite": {
		"INTEGER": sampler.integer, "REAL": literals("1.0", "0.1", "1e300", "9e999", "5e-324"),
		"BOOLEAN": sampler.flag, "TEXT": sampler.text, "BLOB": sampler.bytes,
		"JSON": sampler.document, "DATE": times(time.DateOnly, wall),
		"DATETIME":  times(wall, time.RFC3339Nano, "2006-01-02T15:04", "2006-01-02 15:04:05.000"),
		"TIMESTAMP": literals("1700000000", "2460000.5", "'soon'", "'2024-02-29T10:11:12Z'"),
		"": literals("1", "1.0", "'1'", "x'31'", "x''", "''",
			"9223372036854775808", "CAST(x'ff41' AS TEXT)", "'a' || char(0) || 'b'"),
	},
}

// onEachType gives each type a table t<n> of id and v, and an SQL expression that shows all of a row.
func onEachType(t *testing.T, operations func(table string) string, test func(s sampler, table, shown string, next func(sampler) sample)) {
	onEachDatabase(t, func(t *testing.T, f *fixture) {
		if f.resource == "postgres" {
			f.exec("CREATE TYPE level AS "+level, "CREATE DOMAIN cents AS bigint",
				"CREATE DOMAIN document AS jsonb", "CREATE TYPE pair AS (n int, s text)")
		}
		types, file := slices.Sorted(maps.Keys(columnTypes[f.resource])), ""
		if f.resource == "mysql" && dbtest.IsMySQL() {
			types = slices.DeleteFunc(types, func(name string) bool {
				return name == "DECIMAL(50,38)" || name == "UUID" || name == "INET6"
			})
		}
		for i, name := range types {
			f.exec(fmt.Sprintf("CREATE TABLE t%d (id INT, v %s)", i, name))
			file += operations(fmt.Sprint("t", i))
		}
		f.serve(file)
		for i, name := range types {
			t.Run(name, func(t *testing.T) {
				own := *f
				own.t = t
				shown := f.pick("id || '=' || coalesce(v::text, 'none')",
					"CONCAT(id, '=', COALESCE(HEX(CONCAT(v)), 'none'))", "id || '=' || quote(v) || hex(v)")
				if name == "FLOAT" {
					shown = "CONCAT(id, '=', COALESCE(v + 0e0, 'none'))"
				}
				test(sampler{rand.New(rand.NewPCG(*seed, uint64(i))), &own}, fmt.Sprint("t", i), shown, columnTypes[f.resource][name])
			})
		}
	})
}

func TestWhatAStatementReturnedGoesBackInAsTheSameValue(t *testing.T) {
	onEachType(t, func(table string) string {
		restore := "INSERT INTO " + table + " VALUES (:id, :v)"
		selecting := func(list string) string {
			return "['SELECT " + list + " FROM " + table + "', DELETE FROM " + table + "]"
		}
		return undoable("delete_"+table, dbtest.MariaDBOrMySQL("DELETE FROM "+table+" RETURNING *", selecting("v, id")), restore) +
			undoable("select_"+table, selecting("id, v"), restore) + undoable("all_"+table, selecting("*"), restore)
	}, func(s sampler, table, shown string, next func(sampler) sample) {
		rows := "(0, NULL)"
		for id := range 24 {
			rows += fmt.Sprintf(", (%d, %s)", id+1, next(s).sql)
		}
		s.exec("INSERT INTO " + table + " VALUES " + rows)
		query := "SELECT " + shown + " FROM " + table
		before := s.column(query)
		for _, op := range []string{"delete_", "select_", "all_"} {
			s.undone(op+table, "", op == "select_")
			s.has(query, before)
		}
	})
}

func TestAnArgumentArrivesAsTheValueOfItsLiteralOrIsRefused(t *testing.T) {
	onEachType(t, func(table string) string {
		return "\n  put_" + table + ": {sql: 'INSERT INTO " + table + " VALUES (:id, :v)'}"
	}, func(s sampler, table, shown string, next func(sampler) sample) {
		query := "SELECT " + shown + " FROM " + table
		for range 8 {
			v := next(s)
			if v.json == "" {
				continue
			}
			s.exec("DELETE FROM "+table, "INSERT INTO "+table+" VALUES (1, "+v.sql+")")
			want := s.column(query)
			s.exec("DELETE FROM " + table)
			// Only MySQL's limit on a DECIMAL may turn a value away.
			if result, err := s.run("put_"+table, `{"id":1,"v":`+v.json+`}`); err == nil {
				s.has(query, want)
			} else if result.Outcome != protocol.RolledBack || !strings.Contains(err.Error(), "does not fit a DECIMAL") {
				s.t.Errorf("%s: %v", v.json, err)
			}
		}
	})
}
