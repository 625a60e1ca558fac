package agentfile

import (
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestAnUndoTakesEveryReturnedRowAndNoOther(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, f *fixture) {
		f.exec("CREATE TABLE items (id "+f.serial()+", sku VARCHAR(9))", "INSERT INTO items (sku) VALUES ('old')")
		const three, byID = "INSERT INTO items (sku) VALUES (:sku), ('b'), ('c') RETURNING id", "DELETE FROM items WHERE id = :id"
		f.serve(undoable("three", three, byID) +
			undoable("listed", three, "DELETE FROM items WHERE id IN (:id)") +
			undoable("one", "INSERT INTO items (sku) VALUES (:sku) RETURNING id", byID) +
			undoable("none", "INSERT INTO items (sku) SELECT sku FROM items WHERE sku = :sku RETURNING id", byID) +
			undoable("maybe", "DELETE FROM items WHERE sku = :sku RETURNING id", "INSERT INTO items VALUES (:id, :sku)") +
			"    require_rows: any" +
			undoable("sets",
				"['"+strings.ReplaceAll(three, "'", "''")+"', 'SELECT id AS account FROM accounts', 'SELECT id FROM accounts']",
				"['"+byID+" AND :account = 1', 'UPDATE accounts SET balance = balance + 1 WHERE id = :account']") +
			undoable("tangled", "[SELECT id FROM items, SELECT sku FROM items]", "DELETE FROM items WHERE id = :id AND sku = :sku"))
		for _, op := range []string{"three", "listed", "one", "none", "maybe", "sets"} {
			f.undoneBothWays(op, `{"sku":"mine","id":1}`, func() { f.has("SELECT sku FROM items", "old") })
		}
		f.expect(balance, "102")
		f.undone("maybe", `{"sku":"mine"}`, false)
		f.refuses("none", `{"sku":"mine"}`, "require_rows: any")
		f.exec("INSERT INTO items (sku) VALUES ('more')")
		f.refuses("tangled", "", "split it")
	})
}

func TestAnUndoOnMySQLTakesTheIDThatTheServerGave(t *testing.T) {
	f := newFixture(t, "mysql")
	f.exec("CREATE TABLE items (id "+f.serial()+", sku VARCHAR(9))", "INSERT INTO items (sku) VALUES ('old')")
	f.serve(undoable("add", "['INSERT INTO items (sku) VALUES (:sku)', SELECT LAST_INSERT_ID() AS id]", "DELETE FROM items WHERE id = :id"))
	f.undoneBothWays("add", `{"sku":"mine","id":1}`, func() { f.has("SELECT sku FROM items", "old") })
}

func TestAnUndoOnMySQLTakesAProceduresFloatWhole(t *testing.T) {
	f := newFixture(t, "mysql")
	f.exec("CREATE TABLE items (v FLOAT)", "INSERT INTO items VALUES (1867761.25)",
		"CREATE PROCEDURE take() BEGIN SELECT v FROM items; DELETE FROM items; END")
	// MariaDB cannot prepare this statement, so it goes as text.
	unprepared := dbtest.MariaDBOrMySQL("EXECUTE IMMEDIATE 'DO 1'", "DO 1")
	f.serve(undoable("take", `["`+unprepared+`", CALL take()]`, "INSERT INTO items VALUES (:v)"))
	f.undoneBothWays("take", "", func() { f.has("SELECT CONCAT(v + 0e0) FROM items", "1867761.25") })
}

func TestAnUndoPrefersARowsValueToAnArgumentThatCannotBeMeant(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, f *fixture) {
		f.exec("INSERT INTO accounts VALUES (2, 20), (3, 30)")
		const restore = "INSERT INTO accounts VALUES (:id, :balance)"
		f.serve(undoable("listed", "DELETE FROM accounts WHERE id IN (:id) RETURNING *", restore) +
			undoable("from", "DELETE FROM accounts WHERE id >= :id RETURNING *", restore) +
			undoable("open", "INSERT INTO accounts VALUES (COALESCE(:id, 9), 0) RETURNING id", "DELETE FROM accounts WHERE id = :id"))
		for op, args := range map[string]string{"listed": `{"id":[3]}`, "from": `{"id":2}`, "open": `{"id":null}`} {
			f.undoneBothWays(op, args, func() { f.has("SELECT id * 1000 + balance FROM accounts", "1100 2020 3030") })
		}
	})
}

func TestAConfirmTakesEveryReturnedRow(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, f *fixture) {
		f.exec("CREATE TABLE holds (id " + f.serial() + ", state VARCHAR(9))")
		f.serve(undoable("hold", "INSERT INTO holds (state) VALUES ('held'), ('held') RETURNING id", "DELETE FROM holds WHERE id = :id") +
			"    confirm: UPDATE holds SET state = 'kept' WHERE id = :id")
		for _, last := range []string{"other", "db"} {
			tx := protocol.Transaction{
				Branches: []protocol.Branch{call("hold", ""), protocol.Call("other", "vote", true)},
				Options:  protocol.Options{LastAgent: last},
			}
			if _, err := f.submit(tx); err != nil {
				t.Fatal(err)
			}
		}
		f.has("SELECT state FROM holds", "kept kept kept kept")
	})
}

func TestAFileThatReadsBytesBackFromHexadecimalStillWorks(t *testing.T) {
	for _, resource := range []string{"mysql", "sqlite"} {
		f := newFixture(t, resource)
		f.exec("CREATE TABLE holds (id " + f.pick("", "BINARY(16)", "BLOB") + ")")
		const insert = "INSERT INTO holds VALUES (x'00ff0102030405060708090a0b0c0d0e') RETURNING id"
		f.serve(undoable("plain", insert, "DELETE FROM holds WHERE id = :id") +
			undoable("hex", insert, "DELETE FROM holds WHERE id = unhex(:id)"))
		for _, op := range []string{"plain", "hex"} {
			f.undoneBothWays(op, "", func() { f.expect("SELECT count(*) FROM holds", "0") })
		}
	}
}

func TestAnUndoThatFindsTooFewRowsIsStuckIfTheFileRequiresThem(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, f *fixture) {
		f.serve(debit + "    compensate: {sql: 'UPDATE accounts SET balance = :amount WHERE id = 2', require_rows: 1}")
		id, err := f.env.Client().Start(t.Context(), f.saga(`steps:
  - {agent: db, op: debit, args: {account: 1, amount: 30}, retry: {initial: 1ms, max: 20ms}}
  - {agent: other, op: vote, args: false, pivot: true}`))
		if err != nil {
			t.Fatal(err)
		}
		f.env.Eventually("the compensation is stuck", func() bool {
			result, _ := f.env.Client().Lookup(t.Context(), id)
			return result.Stuck && strings.Contains(result.Steps[0].Error, "the row count is 0")
		})
		f.exec("INSERT INTO accounts VALUES (2, 0)")
		f.env.Finished(id)
		f.has("SELECT balance FROM accounts", "30 70")
	})
}

func TestStepWhoseMarkerHasOnlyItsResultIsUndoneRowByRow(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, f *fixture) {
		f.exec("CREATE TABLE items (id INT)")
		f.serve(undoable("add", "INSERT INTO items VALUES (1), (2) RETURNING id",
			"['DELETE FROM items WHERE id = :id', 'DELETE FROM gate']"))
		id, err := f.env.Client().Start(t.Context(),
			f.saga("steps: [{agent: db, op: add, retry: {max: 100ms}}, {agent: other, op: vote, args: false, pivot: true}]"))
		if err != nil {
			t.Fatal(err)
		}
		f.env.Eventually("the step has run", func() bool { return f.column("SELECT id FROM items") == "1 2" })
		f.exec(`UPDATE syncpoint_markers SET detail = '{"results":[[{"id":1},{"id":2}]]}' WHERE state = 'committed'`,
			"CREATE TABLE gate (v INT)")
		f.env.Finished(id)
		f.has("SELECT id FROM items", "")
	})
}
