package chaos

import (
	"fmt"
	"slices"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// planted is two banks that a test writes to by hand, with one transfer.
type planted struct {
	*testing.T
	banks [2]*bank
	transfer
}

// exec runs the statements on one connection.
func (p *planted) exec(bank int, statements ...string) {
	p.Helper()
	conn, err := p.banks[bank].db.Conn(p.Context())
	must(p.T, err)
	defer func() { must(p.T, conn.Close()) }()
	for _, statement := range statements {
		_, err := conn.ExecContext(p.Context(), statement)
		must(p.T, err)
	}
}

func (p *planted) write(reversal bool, banks []int) {
	p.Helper()
	for _, bank := range banks {
		e := p.entryAt(bank)
		change := e.amount
		if reversal {
			change = -change
		}
		p.exec(bank, fmt.Sprintf("INSERT INTO ledger VALUES ('%s', %d, %d, %t)", p.id, e.account, e.amount, reversal),
			fmt.Sprintf("UPDATE accounts SET balance = balance + %d WHERE id = %d", change, e.account))
	}
}

func (p *planted) post(banks ...int)    { p.write(false, banks) }
func (p *planted) reverse(banks ...int) { p.write(true, banks) }

func TestTheAuditNoticesWhatIsPlantedInTheDatabases(t *testing.T) {
	postgres, mariadb := dbtest.Private(t, dbtest.Postgres), dbtest.Private(t, dbtest.MariaDB)
	const insert = "INSERT INTO ledger VALUES ('other', 1, 0, false)"
	for _, c := range []struct {
		name  string
		style style
		told  protocol.Outcome
		plant func(*planted)
		want  []Kind
	}{
		{"a sound commit", twoPhase, protocol.Committed, func(p *planted) { p.post(0, 1) }, nil},
		{"a sound compensation", saga, protocol.Compensated, func(p *planted) { p.post(0); p.reverse(0) }, nil},
		{"a split", twoPhase, protocol.Committed, func(p *planted) { p.post(0) }, []Kind{Unbalanced, Split}},
		{"a split that nobody was told of", twoPhase, protocol.Unknown, func(p *planted) { p.post(1) }, []Kind{Unbalanced, Split}},
		{"half a compensation", saga, protocol.Compensated, func(p *planted) { p.post(0, 1); p.reverse(1) }, []Kind{Unbalanced, Split}},
		{"a lost commit", twoPhase, protocol.Committed, func(*planted) {}, []Kind{Lost}},
		{"a double", twoPhase, protocol.Committed, func(p *planted) { p.post(0, 1, 0, 1) }, []Kind{Doubled}},
		{"a commit reported as rolled back", conversation, protocol.RolledBack, func(p *planted) { p.post(0, 1) }, []Kind{Unwanted}},
		{"a reversal of nothing", saga, protocol.Compensated, func(p *planted) { p.reverse(0, 1) }, []Kind{Stray}},
		{"a row of no transfer", twoPhase, protocol.RolledBack, func(p *planted) { p.exec(1, insert) }, []Kind{Stray}},
		{"damage", twoPhase, protocol.Damaged, func(*planted) {}, []Kind{Alarmed}},
		{"money moved without a row", twoPhase, protocol.RolledBack, func(p *planted) {
			p.exec(0, "UPDATE accounts SET balance = balance + 2 * id - 1 WHERE id < 2")
		}, []Kind{Unbalanced, Unbalanced}},
		// This comes last, as it leaves its branches in the servers.
		{"prepared branches", twoPhase, protocol.RolledBack, func(p *planted) {
			p.exec(0, "BEGIN", insert, "PREPARE TRANSACTION 'left'")
			p.exec(1, "XA START 'left'", insert, "XA END 'left'", "XA PREPARE 'left'")
		}, []Kind{LeftPrepared, LeftPrepared}},
	} {
		t.Run(c.name, func(t *testing.T) {
			p := &planted{T: t, transfer: transfer{id: "planted", style: c.style, accounts: [2]int{3, 4}, amount: 30, told: c.told}}
			var err error
			p.banks[0], err = openBank(t.Context(), bankNames[0], dbtest.Postgres, postgres)
			must(t, err)
			p.banks[1], err = openBank(t.Context(), bankNames[1], dbtest.MariaDB, mariadb)
			must(t, err)
			t.Cleanup(func() { _, _ = p.banks[0].db.Close(), p.banks[1].db.Close() })
			c.plant(p)

			findings, err := auditBanks(t.Context(), p.banks, []transfer{p.transfer})
			must(t, err)
			if !slices.EqualFunc(findings, c.want, func(f Finding, kind Kind) bool { return f.Kind == kind }) {
				t.Errorf("found %v, want %v", findings, c.want)
			}
		})
	}
}
