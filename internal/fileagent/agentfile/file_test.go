package agentfile

import (
	"encoding/binary"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	head          = "name: a\nsqlite: a.db\n"
	someOperation = "operations:\n  one:\n    sql: SELECT 1\n"
)

type variables map[string]string

func (v variables) lookup(name string) (string, bool) {
	value, set := v[name]
	return value, set
}

func mustParse(t *testing.T, text string, env variables) *File {
	t.Helper()
	f, err := Parse(strings.NewReader(text), env.lookup)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func TestTheSummaryIsTheSameHoweverTheFileIsSaved(t *testing.T) {
	const want = `agent bank-a on postgres, in namespace syncpoint

OPERATION  ARGUMENTS                    REQUIRE ROWS  FOLLOW-UPS
debit      account, amount              1             compensate
hold       account, amount, note, [id]  -             confirm, cancel
`
	sample, err := os.ReadFile("testdata/bank.yaml")
	if err != nil {
		t.Fatal(err)
	}
	windows := "\ufeff" + strings.ReplaceAll(string(sample), "\n", "\r\n")
	wide, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(windows)))
	if err != nil {
		t.Fatal(err)
	}
	for form, text := range map[string]string{
		"plain": string(sample), "Windows": windows, "UTF-16": string(wide), "document markers": "---\n" + string(sample) + "---\n",
	} {
		var got strings.Builder
		file := mustParse(t, text, variables{"BANK_A_DSN": "postgres://u:p@127.0.0.1/d"})
		if err := file.Summarize(&got); err != nil || got.String() != want {
			t.Errorf("%s: got (%v)\n%s", form, err, &got)
		}
	}
}

func TestEverySettingReachesTheConfig(t *testing.T) {
	f := mustParse(t, head+someOperation+`
namespace: staging
js_domain: hub
replaces_database: 5f0c1d2e3a4b
link_timeout: 250ms
drain_timeout: ${DRAIN}
on_end: rollback
instance: one
wait_for_outcome: no
presume_nothing: true
plain_database: yes
nobody_waits: True
`, variables{"DRAIN": "1m"})
	want := agent.Config{
		Namespace: "staging", JetStreamDomain: "hub", LinkTimeout: 250 * time.Millisecond,
		DrainTimeout: time.Minute, OnEnd: protocol.OnEndRollback,
		Instance: "one", WaitForOutcome: protocol.WaitNo, PresumeNothing: true, PlainDatabase: true, NobodyWaits: true,
		ReplacesDatabase: "5f0c1d2e3a4b",
	}
	if f.Config != want {
		t.Errorf("got %+v", f.Config)
	}
	for field, value := range reflect.ValueOf(want).Fields() {
		// A file's operations always refuse when they violate a constraint.
		if value.IsZero() && !slices.Contains([]string{"Logger", "TracerProvider", "MeterProvider", "RefuseOnConstraint"}, field.Name) {
			t.Errorf("the file has no key for %s", field.Name)
		}
	}
}

func TestNATSComesFromTheFileThenTheEnvironment(t *testing.T) {
	env := variables{"NATS_URL": "nats://127.0.0.1:2"}
	for want, f := range map[string]*File{
		"nats://127.0.0.1:1":    mustParse(t, head+someOperation+"nats: nats://127.0.0.1:1", env),
		"nats://127.0.0.1:2":    mustParse(t, head+someOperation, env),
		"nats://127.0.0.1:4222": mustParse(t, head+someOperation, nil),
	} {
		if f.NATS != want {
			t.Errorf("got %s, want %s", f.NATS, want)
		}
	}
}

func TestAVariableCannotInjectYAMLOrAnotherVariable(t *testing.T) {
	const hostile = "x\nname: other # ${UNSET}"
	f := mustParse(t, head+someOperation+"instance: ${V}", variables{"V": hostile})
	if f.Name != "a" || f.Config.Instance != hostile {
		t.Errorf("got name %q and instance %q", f.Name, f.Config.Instance)
	}
}

func TestVariablesAreNotExpandedInDollarQuotes(t *testing.T) {
	f := mustParse(t, "name: a\npostgres: dbname=d\noperations:\n  one:\n    sql: SELECT $${a}$$, $q$ ${b} $1 $q$, '$1' FROM ${TABLE}",
		variables{"TABLE": "t"})
	if got := f.Operations[0].SQL[0].Text(nil); got != "SELECT $${a}$$, $q$ ${b} $1 $q$, '$1' FROM t" {
		t.Errorf("got %s", got)
	}
}

func TestFollowUpParametersAreRequiredWhenNoRowCanFillThem(t *testing.T) {
	f := mustParse(t,
		head+"operations:\n  one:\n    sql: DELETE FROM t WHERE id = :id\n    compensate: INSERT INTO t VALUES (:id, :old)", nil)
	if got := strings.Join(f.Operations[0].Required(), " "); got != "id old" {
		t.Errorf("got %s", got)
	}
}

func TestMistakesAreReportedWithTheirLine(t *testing.T) {
	const operation = head + "operations:\n  one:\n"
	for _, c := range []struct{ text, want string }{
		{"# nothing\n", "the file is empty"},
		{"- a\n", `line 1: expected lines of "key: value"`},
		{"sqlite: a.db\n" + someOperation, "no name"},
		{"name: a\n" + someOperation, "no resource: add one of mysql, postgres, sqlite"},
		{head, "add operations"},
		{head + "operations: {}", "line 3: operations: there are none"},
		{"name: a.b\n", "line 1: name: "},
		{"name:\n", "line 1: name: the value is missing"},
		{"name: [a]\n", "line 1: name: expected a single value"},
		{head + "mysql: /d\n", "line 3: mysql: an agent has one resource"},
		{head + "title: b\n", `line 3: unknown field "title"`},
		{head + "name: b\n", `line 3: "name" is given twice, first on line 1`},
		{head + "link_timeout: 5\n", "line 3: link_timeout: expected a duration"},
		{head + "sessions: 0\n", "line 3: sessions: expected a whole number"},
		{head + someOperation + "sessions: 4\n", "SQLite has one writer"},
		{head + "nobody_waits: maybe\n", "line 3: nobody_waits: expected true or false"},
		{head + "on_end: later\n", "line 3: on_end: "},
		{head + someOperation + "on_end: commit\n", "needs an instance name"},
		{head + "nats: ${MISSING}\n", "line 3: nats: the environment variable MISSING is not set"},
		{head + "nats: ${A:-b}\n", "line 3: nats: a variable is written ${NAME}"},
		{head + someOperation + "---\nname: b\n", "line 7: a second document"},
		{head + someOperation + "  one:\n    sql: SELECT 2\n", `line 6: operations: "one" is given twice, first on line 4`},
		{head + someOperation + "    require_row: 1\n", `line 6: operations.one: unknown field "require_row"`},
		{head + someOperation + "    require_rows: -1\n", "line 6: operations.one.require_rows: expected a whole number"},
		{head + someOperation + "    confirm: SELECT 1\n", "line 4: operations.one: confirm needs a cancel"},
		{head + someOperation + "    cancel: []\n", "line 6: operations.one.cancel: the list is empty"},
		{operation + "    require_rows: 1\n", "line 4: operations.one: sql is missing"},
		{operation + "    sql:\n      - SELECT 1\n      - COMMIT\n", "line 7: operations.one.sql: COMMIT is not allowed"},
		{operation + "    sql: SELECT 1; SELECT 2\n", "line 5: operations.one.sql: there are several statements"},
		{operation + "    sql: SELECT * FROM ${MISSING}\n", "line 5: operations.one.sql: the environment variable MISSING is not set"},
		{operation + "    sql:\n      - SELECT 'a: b'\n", "line 6: operations.one.sql: expected a statement"},
		{"name: a: b\nsqlite: a.db\n", "line 1: malformed YAML"},
		{operation + "\tsql: SELECT 1\n", "line 5: malformed YAML: found character that cannot start any token (indent with spaces"},
		{operation + "    sql: \"SELECT 1\n    require_rows: 1\n", "line 5: malformed YAML"},
		{head + someOperation + "  two:\n    sql: SELECT 2\n   require_rows: 1\n\n", "line 8: malformed YAML"},
		{operation + "    sql: *missing\n    require_rows: 1\n", "line 5: malformed YAML"},
		{"name:\u00a0a\nsqlite: a.db\n", "line 1 has a no-break space"},
		{"```yaml\n" + head, "remove the Markdown fence"},
		{head + "# f\xfcr\n", "line 3"},
	} {
		if _, err := Parse(strings.NewReader(c.text), variables{}.lookup); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q:\n got %v\nwant %s", c.text, err, c.want)
		}
	}
}

func TestErrorsNeverShowAPassword(t *testing.T) {
	for _, line := range []string{
		"postgres: postgres://u:s3cret@127.0.0.1:port/d",
		"postgres: postgres://u:s3cret@127.0.0.1/d?sslmode=maybe",
		"postgres: postgres://u:12/s3cret@127.0.0.1/d",
		"postgres: postgres://u:a@s3cret@127.0.0.1/d",
		"postgres: postgres://u:12?s3cret@127.0.0.1/d",
		"postgres: mysql://u:s3cret@127.0.0.1/d?a=b",
		"postgres: host=127.0.0.1 password='s3cret",
		"postgres:postgres://u:s3cret@127.0.0.1/d : x",
		"mysql: u:s3cret/d",
		"mysql: u:a(s3cret)/d",
		"mysql: u:s3cret@127.0.0.1:3306/d",
		"mysql: u:s3cret@tcp(127.0.0.1)/",
		"mysql: mysql://u:s3cret%zz@127.0.0.1/d",
		"mysql: mysql://u:12/s3cret@127.0.0.1/d",
		"sessions: u:s3cret@tcp(127.0.0.1)/d",
	} {
		_, err := Parse(strings.NewReader("name: a\n"+line+"\n"+someOperation), variables{}.lookup)
		if err == nil || strings.Contains(err.Error(), "s3cret") || !strings.HasPrefix(err.Error(), "line 2: ") {
			t.Errorf("%s: got %v", line, err)
		}
	}
}

func TestAMySQLURLBecomesADSNThatBinds(t *testing.T) {
	dsn, err := mysqlDSN("mysql://app:p%40ss%2F:@[::1]/shop?loc=Europe/Berlin&interpolateParams=true&multiStatements=true")
	if err != nil {
		t.Fatal(err)
	}
	c, err := gomysql.ParseDSN(dsn)
	if err != nil || c.User != "app" || c.Passwd != "p@ss/:" || c.Addr != "[::1]:3306" || c.DBName != "shop" ||
		c.Loc.String() != "Europe/Berlin" || c.InterpolateParams || c.MultiStatements {
		t.Errorf("got %s (%v)", dsn, err)
	}
}

func TestFileThatIsPastItsSizeLimitIsRefusedBeforeItIsParsed(t *testing.T) {
	t.Parallel()
	_, err := Parse(strings.NewReader("name: [\n#"+strings.Repeat("x", maxFileBytes)), os.LookupEnv)
	if want := tooMany(maxFileBytes, "bytes"); err == nil || err.Error() != want.Error() {
		t.Errorf("the error is %v, want %v", err, want)
	}
}
