package agentfile

import (
	"errors"
	"strconv"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	balance = "SELECT balance FROM accounts WHERE id = 1"
	debit   = `
  debit:
    sql: UPDATE accounts SET balance = balance - :amount WHERE id = :account AND balance >= :amount
    require_rows: 1
`
)

func TestAMissingArgumentIsRefusedBeforeAnyWorkAndAnExtraOneIgnored(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, f *fixture) {
		f.serve(debit)
		if _, err := f.run("debit", `{"account":1}`); !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), `"amount"`) {
			t.Errorf("got %v", err)
		}
		f.returns("debit", `{"account":1,"amount":30,"memo":1e999}`, "null")
		f.expect(balance, "70")
	})
}

func TestRequireRowsCountsEachStatement(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, f *fixture) {
		f.serve(debit + `
  both:
    sql:
      - UPDATE accounts SET balance = 1 WHERE id = 1
      - SELECT id FROM accounts WHERE id = :account
      - SELECT balance FROM accounts
    require_rows: 1
  absent:
    sql: SELECT id FROM accounts WHERE id = :account
    require_rows: 0
`)
		f.refuses("debit", `{"account":1,"amount":101}`, "debit: the row count is 0, and require_rows is 1")
		f.returns("debit", `{"account":1,"amount":0}`, "null") // Matched, though not changed.
		f.refuses("both", `{"account":2}`, "both, statement 2: the row count is 0")
		f.expect(balance, "100")
		f.returns("both", `{"account":1}`, `[{"id":1},{"balance":1}]`)
		f.returns("absent", `{"account":2}`, "null")
		f.refuses("absent", `{"account":1}`, "the row count is 1, and require_rows is 0")
	})
}

func TestValuesAreStoredAndReturnedUnchanged(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, f *fixture) {
		f.exec("CREATE TABLE things (big BIGINT, price DECIMAL(10,2), ratio DOUBLE PRECISION, flag BOOLEAN, note TEXT, doc " +
			f.pick("JSON", "TEXT", "JSON") + ", on_day DATE, seen " + f.pick("TIMESTAMP", "DATETIME", "DATETIME") + ")")
		f.serve(`
  put:
    sql:
      - DELETE FROM things
      - INSERT INTO things VALUES (:big, :price, :ratio, :flag, :note, :doc, :on_day, :seen)
      - SELECT * FROM things
  odd:
    sql: SELECT 1 AS n, 2 AS n, ` + f.pick(`'\x00ff'::bytea`, "x'00ff'", "x'00ff'") + ` AS raw
`)
		const (
			before = `{"big":9007199254740993,"price":0.11,"ratio":0.1,"flag":true,"note":"'); DROP TABLE things; -- :big \\ <é>","doc":`
			doc    = `{"n":[9007199254740993]}`
			after  = `,"on_day":"2024-02-29","seen":"2024-02-29 10:11:12"}`
			nulls  = `{"big":null,"price":null,"ratio":null,"flag":null,"note":null,"doc":null,"on_day":null,"seen":null}`
		)
		want := before + doc + after
		if f.resource == "mysql" { // MariaDB has no types for booleans and JSON.
			want = strings.Replace(before, "true", "1", 1) + strconv.Quote(doc) + after
		}
		f.returns("put", before+doc+after, "["+want+"]")
		f.returns("put", nulls, "["+nulls+"]")
		f.returns("odd", "", `[{"n":1,"n_2":2,"raw":"`+f.pick(`\\x00ff`, "00ff", "00ff")+`"}]`)
	})
}

func TestWholeNumbersWorkInEverySpelling(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, f *fixture) {
		f.serve(debit)
		for _, amount := range []string{"10.0", "1e1", "0.10E+2", "1000e-2"} {
			f.returns("debit", `{"account":1,"amount":`+amount+`}`, "null")
		}
		f.expect(balance, "60")
		f.refuses("debit", `{"account":1,"amount":1e999999999}`, "exponent")
	})
}

func TestAFractionReachesTheDatabaseAsAFraction(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, f *fixture) {
		f.serve(`
  find:
    sql: SELECT id FROM accounts WHERE balance = :balance
  sign:
    sql: SELECT id FROM accounts WHERE :amount > 0.0
`)
		if f.resource == "postgres" {
			f.refuses("find", `{"balance":100.4}`, "22P02")
		} else {
			f.returns("find", `{"balance":100.4}`, "null")
		}
		f.returns("sign", `{"amount":-0.5}`, "null")
		f.returns("sign", `{"amount":5e-1}`, `[{"id":1}]`)
	})
}

func TestDecimalArithmeticIsExactOrRefused(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, f *fixture) {
		f.exec("CREATE TABLE funds (total DECIMAL(40,2))", "INSERT INTO funds VALUES (0.10)")
		f.serve(`
  add:
    sql:
      - UPDATE funds SET total = total + :amount
      - SELECT total FROM funds
`)
		const large = `{"amount":12345678901234567890123.21}`
		if f.resource == "sqlite" {
			f.refuses("add", large, "more digits than SQLite's numbers keep")
			return
		}
		f.returns("add", large, `[{"total":12345678901234567890123.31}]`)
		f.returns("add", `{"amount":0.09}`, `[{"total":12345678901234567890123.40}]`)
	})
}

func TestPostgresTypesEachUseOfANameByItself(t *testing.T) {
	f := newFixture(t, "postgres")
	f.exec("CREATE TABLE notes (n INT, label TEXT, exact NUMERIC)")
	f.serve(`
  twice:
    sql: INSERT INTO notes VALUES (:v, :v, :v) RETURNING *
  optional:
    sql: SELECT id FROM accounts WHERE :id IS NULL OR id = :id
  arrays:
    sql: SELECT :texts::text[] AS texts, :grid::int[] AS grid, :texts::jsonb AS doc, '{}'::int[] AS empty, 'NaN'::float8 AS nan
  untyped:
    sql: SELECT -:amount
`)
	f.returns("twice", `{"v":7.00}`, `[{"n":7,"label":"7.00","exact":7.00}]`)
	f.returns("optional", `{"id":null}`, `[{"id":1}]`)
	f.returns("optional", `{"id":2}`, "null")
	const texts = `["a\"\\,}",null,"NULL",""]`
	f.returns("arrays", `{"texts":`+texts+`,"grid":[[1,2.0],[3,null]]}`,
		`[{"texts":`+texts+`,"grid":[[1,2],[3,null]],"doc":`+texts+`,"empty":[],"nan":"NaN"}]`)
	f.refuses("untyped", `{"amount":1}`, ":name::bigint")
}

func TestAMySQLProcedureGivesItsRowsItsCountAndItsLateSignal(t *testing.T) {
	f := newFixture(t, "mysql")
	f.exec("CREATE PROCEDURE touch(a INT) UPDATE accounts SET balance = 5 WHERE id = a",
		`CREATE PROCEDURE report(fail BOOL) BEGIN SELECT 1 AS a; SELECT 2 AS b;
		IF fail THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'too late'; END IF; END`)
	f.serve(`
  touch:
    sql: CALL touch(:account)
    require_rows: 1
  report:
    sql: CALL report(:fail)
`)
	f.returns("touch", `{"account":1}`, "null")
	f.expect(balance, "5")
	f.refuses("touch", `{"account":2}`, "the row count is 0")
	f.returns("report", `{"fail":false}`, `[{"a":1},{"b":2}]`)
	f.refuses("report", `{"fail":true}`, "too late")
}

func TestRowsBeyondTheLimitAreRefusedWithoutBeingRead(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, f *fixture) {
		f.serve(debit + `
  endless:
    sql:
      - UPDATE accounts SET balance = 0
      - ` + f.pick("SELECT generate_series(1, 1000000000000)",
			"WITH RECURSIVE s (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < 999) SELECT a.n FROM s a, s b, s c",
			"WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s) SELECT n FROM s"))
		f.refuses("endless", "", "more than 65536 bytes")
		f.returns("debit", `{"account":1,"amount":1}`, "null")
		f.expect(balance, "99")
	})
}

func TestTheDatabasesVerdictsAreRefusals(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, f *fixture) {
		if f.resource == "sqlite" {
			f.exec("CREATE TRIGGER closed BEFORE DELETE ON accounts BEGIN SELECT RAISE(ROLLBACK, 'closed today'); END")
		}
		f.serve(`
  open:
    sql: INSERT INTO accounts VALUES (:id, :balance)
  garbled:
    sql: UPDATE accounts SETT balance = 1
  lost:
    sql: SELECT * FROM nowhere
  raise:
    sql: ` + f.pick("DO $$ BEGIN RAISE 'closed today' USING ERRCODE = 'U0001'; END $$",
			"SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'closed today', MYSQL_ERRNO = 30001", "DELETE FROM accounts"))
		f.refuses("open", `{"id":1,"balance":1}`, f.pick("23505", "1062", "UNIQUE"))
		f.refuses("open", `{"id":2,"balance":-1}`, f.pick("23514", dbtest.MariaDBOrMySQL("4025", "3819"), "CHECK"))
		f.refuses("open", `{"id":2,"balance":null}`, f.pick("23502", "1048", "NOT NULL"))
		f.refuses("open", `{"id":"two","balance":1}`, f.pick("22P02", "1366", "mismatch"))
		f.refuses("garbled", "", "syntax")
		f.refuses("lost", "", "nowhere")
		f.refuses("raise", "", "closed today")
		f.expect("SELECT count(*) FROM accounts", "1")
	})
}

func TestALockTimeoutIsRetried(t *testing.T) {
	for _, resource := range []string{"postgres", "mysql"} {
		t.Run(resource, func(t *testing.T) {
			f := newFixture(t, resource)
			f.serve(debit)
			holder, err := f.db.BeginTx(t.Context(), nil)
			if err == nil {
				_, err = holder.ExecContext(t.Context(), "UPDATE accounts SET balance = 50")
			}
			if err != nil {
				t.Fatal(err)
			}
			id, err := f.env.Client().Start(t.Context(), protocol.Transaction{
				Branches: []protocol.Branch{call("debit", `{"account":1,"amount":1}`)},
			})
			if err != nil {
				t.Fatal(err)
			}
			f.env.Eventually("a second attempt has begun", func() bool {
				result, _ := f.env.Client().Lookup(t.Context(), id)
				return result.Attempts > 1 || result.Finished
			})
			if err := errors.Join(holder.Commit(), f.env.Finished(id).Err()); err != nil {
				t.Fatal(err)
			}
			f.expect(balance, "49")
		})
	}
}

func TestALostConnectionIsRetried(t *testing.T) {
	for _, resource := range []string{"postgres", "mysql"} {
		t.Run(resource, func(t *testing.T) {
			f := newFixture(t, resource)
			if resource == "mysql" {
				dbtest.NotOnMySQL(t, "it has no sequences")
			}
			// A sequence is not rolled back, so only the first run ends its own connection.
			f.exec("CREATE SEQUENCE runs")
			if resource == "mysql" {
				f.exec("CREATE PROCEDURE hang_up() IF NEXTVAL(runs) = 1 THEN KILL CONNECTION CONNECTION_ID(); END IF")
			}
			f.serve(`
  fragile:
    sql:
      - UPDATE accounts SET balance = balance - 1
      - ` + f.pick("SELECT pg_terminate_backend(pg_backend_pid()) WHERE nextval('runs') = 1", "CALL hang_up()", ""))
			f.returns("fragile", "", "null")
			f.expect(balance, "99")
			f.expect(f.pick("SELECT nextval('runs')", "SELECT NEXTVAL(runs)", ""), "3")
		})
	}
}

func TestConfirmAndCancelGetTheArgumentsAndThenTheFirstRow(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, f *fixture) {
		f.exec("CREATE TABLE holds (id BIGINT PRIMARY KEY, amount BIGINT, state TEXT)")
		f.serve(`
  hold:
    sql:
      - UPDATE accounts SET balance = balance - :amount
      - INSERT INTO holds VALUES (9007199254740992 + :amount, :amount, 'held') RETURNING id, 0 AS amount
    confirm: UPDATE holds SET state = 'confirmed' WHERE id = :id
    cancel:
      - UPDATE accounts SET balance = balance + :amount
      - UPDATE holds SET state = 'cancelled' WHERE id = :id
  careless:
    sql: DELETE FROM accounts RETURNING id
    cancel: INSERT INTO accounts VALUES (:id, :balance)
`)
		for args, yes := range map[string]bool{`{"amount":1}`: true, `{"amount":3}`: false} {
			// As last agent, the other votes only when the try has committed.
			result, err := f.submit(protocol.Transaction{
				Branches: []protocol.Branch{call("hold", args), protocol.Call("other", "vote", yes)},
				Options:  protocol.Options{LastAgent: "other"},
			})
			if (err == nil) != yes {
				t.Fatalf("%s: %v", args, err)
			}
			f.env.Finished(result.ID)
		}
		f.expect("SELECT state FROM holds WHERE id = 9007199254740993", "confirmed")
		f.expect("SELECT state FROM holds WHERE id = 9007199254740995", "cancelled")
		f.refuses("careless", "", ":balance is needed to finish or undo it")
		f.expect(balance, "99")
	})
}
