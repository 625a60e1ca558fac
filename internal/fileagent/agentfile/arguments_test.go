package agentfile

import (
	"errors"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

func TestAListFillsIn(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, f *fixture) {
		f.exec("CREATE TABLE cart (n INT, sku VARCHAR(9))", "INSERT INTO cart VALUES (1, 'a'), (2, 'b'), (3, 'c')")
		f.serve(`
  prune: {sql: "DELETE FROM cart WHERE sku NOT IN (:keep)"}
  among: {sql: "SELECT sku FROM cart WHERE n in ( :ns ) AND sku <> :not ORDER BY n"}
  mixed: {sql: "SELECT sku FROM cart WHERE n IN (1, :ns) ORDER BY n"}
`)
		f.returns("among", `{"ns":[3,1.0,2],"not":"b"}`, `[{"sku":"a"},{"sku":"c"}]`)
		f.returns("among", `{"ns":2,"not":""}`, `[{"sku":"b"}]`)
		f.returns("among", `{"ns":[],"not":""}`, "null")
		f.returns("among", `{"ns":[`+strings.Repeat("9,", 20_000)+`2],"not":""}`, `[{"sku":"b"}]`)
		f.refuses("among", `{"ns":[`+strings.Repeat("9,", 70_000)+`2],"not":""}`, "past 30000 values")
		f.returns("mixed", `{"ns":[3]}`, `[{"sku":"a"},{"sku":"c"}]`)
		f.refuses("mixed", `{"ns":[]}`, "is empty")
		f.refuses("prune", `{"keep":[["a","b"]]}`, "takes a single value")
		f.refuses("prune", `{"keep":{"sku":"a"}}`, "takes a single value")
		f.returns("prune", `{"keep":["a","b","') OR 1=1 --"]}`, "null")
		f.has("SELECT sku FROM cart", "a b")
		f.returns("prune", `{"keep":[]}`, "null")
		f.has("SELECT sku FROM cart", "")
	})
}

func TestTextKeepsItsAccentsInADatabaseOfAnotherEncoding(t *testing.T) {
	for _, resource := range []string{"postgres", "mysql"} {
		t.Run(resource, func(t *testing.T) {
			f := newFixture(t, resource)
			if resource == "postgres" {
				name := f.column("SELECT current_database()")
				f.exec("CREATE DATABASE " + name + "_latin ENCODING 'LATIN1' TEMPLATE template0")
				f.address = strings.Replace(f.address, name, name+"_latin", 1)
			} else {
				f.exec("CREATE TABLE guests (name VARCHAR(9)) CHARACTER SET latin1")
				f.address += "?charset=latin1&sql_mode=%27%27"
			}
			f.serve(`
  make: {sql: CREATE TABLE guests (name VARCHAR(9))}
  add: {sql: "INSERT INTO guests VALUES (:name) RETURNING name, CHAR_LENGTH(name) AS letters, ` +
				f.pick("'M' || chr(252)", "_latin1 x'4dfc'", "") + ` AS stored"}
`)
			if resource == "postgres" {
				f.returns("make", "", "null")
			}
			for range 2 {
				f.returns("add", `{"name":"José"}`, `[{"name":"José","letters":4,"stored":"Mü"}]`)
			}
			f.refuses("add", `{"name":"東京"}`, f.pick("22P05", "1366", ""))
			f.refuses("add", `{"name":"\ud800"}`, "not valid Unicode")
		})
	}
}

func TestANumberInAStringIsComputedWithExactly(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, f *fixture) {
		f.exec("CREATE TABLE funds (total DECIMAL(20,2), code VARCHAR(9))", "INSERT INTO funds VALUES (123456789012345678.02, '')")
		f.serve(`
  add: {sql: ["UPDATE funds SET total = total + :a, code = :a", SELECT * FROM funds]}
  wrapped: {sql: ["UPDATE funds SET total = total - (COALESCE(:a, 0.0))", SELECT total FROM funds]}
  positive: {sql: "SELECT id FROM accounts WHERE :a > 0.0"}
`)
		f.returns("positive", `{"a":"-5"}`, "null")
		if f.resource == "sqlite" {
			f.refuses("add", `{"a":"123456789012345678.01"}`, "more digits")
			return
		}
		f.returns("add", `{"a":"00.01"}`, `[{"total":123456789012345678.03,"code":"00.01"}]`)
		f.returns("wrapped", `{"a":"0.02"}`, `[{"total":123456789012345678.01}]`)
	})
}

func TestATimeNeverLosesItsOffset(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, f *fixture) {
		f.exec("CREATE TABLE ev (at "+f.pick("TIMESTAMP", "DATETIME", "TEXT")+")", "INSERT INTO ev VALUES ('2031-05-04 09:00:00')")
		f.address += f.pick("", "?time_zone=%27%2B00%3A00%27", "")
		f.serve("\n  purge: {sql: 'DELETE FROM ev WHERE at < :at'}")
		if later := `{"at":"2031-05-04T10:00:00+02:00"}`; f.resource == "mysql" && dbtest.IsMySQL() {
			f.returns("purge", later, "null") // It converts the time to the connection's zone.
		} else {
			f.refuses("purge", later, `argument "at"`)
		}
		f.expect("SELECT count(*) FROM ev", "1")
		f.returns("purge", `{"at":"2031-05-04T10:00:00Z"}`, "null")
		f.expect("SELECT count(*) FROM ev", "0")
	})
}

func TestMySQLIsNotLeftToGuessAtAValue(t *testing.T) {
	f := newFixture(t, "mysql")
	f.exec("CREATE TABLE cart (sku VARCHAR(9))", "INSERT INTO cart VALUES ('a'), ('5')")
	f.address += dbtest.MariaDBOrMySQL("", "?sql_mode=%27%27") // In its strict mode MySQL refuses these by itself.
	f.serve(`
  drop: {sql: "DELETE FROM cart WHERE sku = :sku"}
  find: {sql: "SELECT id FROM accounts WHERE balance > :n"}
  echo: {sql: "SELECT :n AS n"}
`)
	f.refuses("drop", `{"sku":0}`, "would guess")
	for _, n := range []string{`"1x"`, `[1]`, `""`} {
		f.refuses("find", `{"n":`+n+`}`, "would guess")
		f.returns("echo", `{"n":"1x"}`, `[{"n":"1x"}]`)
	}
	f.returns("drop", `{"sku":5}`, "null")
	f.has("SELECT sku FROM cart", "a")
}

func TestPostgresTakesItsOwnTypesLikeThoseThatAreBuiltIn(t *testing.T) {
	f := newFixture(t, "postgres")
	f.exec("CREATE TYPE level AS ENUM ('low', 'high')", "CREATE DOMAIN cents AS BIGINT", "CREATE DOMAIN prices AS cents[]",
		"CREATE TABLE t (levels level[], amount cents, prices prices, doc jsonb)")
	f.serve(`
  put: {sql: "INSERT INTO t VALUES (:levels, :amount, :prices, :doc) RETURNING *"}
  same: {sql: "SELECT count(*) AS n FROM t WHERE levels IN (:levels)"}
`)
	for doc, want := range map[string]string{`"12345"`: `"12345"`, `"dark"`: `"dark"`, `"{\"a\": 1}"`: `{"a":1}`} {
		f.returns("put", `{"levels":["low","high"],"amount":30.0,"prices":[1.0,2],"doc":`+doc+`}`,
			`[{"levels":["low","high"],"amount":30,"prices":[1,2],"doc":`+want+`}]`)
	}
	f.returns("same", `{"levels":["low","high"]}`, `[{"n":3}]`)
}

func TestAnUpsertCountsEachRowOnce(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, f *fixture) {
		const standard = "ON CONFLICT (id) DO UPDATE SET balance = :n"
		conflict := f.pick(standard, "ON DUPLICATE KEY UPDATE balance = :n", standard)
		f.serve(`
  one: {require_rows: 1, sql: "INSERT INTO accounts (id, balance) VALUES (:id, :n) ` + conflict + `"}
  two: {require_rows: 2, sql: "INSERT INTO accounts VALUES (1, :n), (:id, :n) ` + conflict + `"}
  replace: {require_rows: 1, sql: "REPLACE INTO accounts VALUES (:id, :n)"}
`)
		for _, args := range []string{`{"id":2,"n":5}`, `{"id":2,"n":6}`, `{"id":2,"n":6}`} {
			f.returns("one", args, "null")
			f.returns("two", args, "null")
			if f.resource != "postgres" {
				f.returns("replace", args, "null")
			}
		}
	})
}

func TestMySQLCountsThatMeanNothingAreRefusedBeforeTheAgentServes(t *testing.T) {
	f := newFixture(t, "mysql")
	start := "name: db\nmysql: " + f.address + "\noperations:\n  pay: {require_rows: 1, sql: "
	_, err := Parse(strings.NewReader(start+"'REPLACE INTO accounts SELECT 1, 2'}"), variables{}.lookup)
	if err == nil || !strings.Contains(err.Error(), "add RETURNING") {
		t.Errorf("got %v", err)
	}
	f.exec("CREATE PROCEDURE pay(a INT) BEGIN UPDATE accounts SET balance = 0 WHERE id = a; INSERT INTO log VALUES (a); END")
	a, release, err := mustParse(t, start+"'CALL pay(:a)'}", variables{}).Open(t.Context(), f.env.Conn())
	if err != nil {
		t.Fatal(err)
	}
	defer release()
	if err := a.Run(banktest.Context(t)); !errors.Is(err, ErrCount) {
		t.Errorf("got %v", err)
	}
}
