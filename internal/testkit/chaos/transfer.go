package chaos

import (
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// style is how a transfer is run.
type style string

const (
	twoPhase      style = "two-phase"
	withLastAgent style = "last agent"
	conversation  style = "conversation"
	saga          style = "saga"
	function      style = "function"
)

// styles has each one as often as it is to be chosen.
var styles = []style{twoPhase, twoPhase, twoPhase, twoPhase, twoPhase, withLastAgent, withLastAgent, conversation, saga, saga, function}

// transfer moves money from one bank to the other.
type transfer struct {
	id    string
	style style
	// from is the index of the bank that pays, and last that of any last agent.
	from, last int
	// accounts has the account at each bank. A refused transfer names one that does not exist.
	accounts [2]int
	amount   int
	// timeout is how long the caller waits at first. One that persists then submits the id again,
	// and one that repeats does so after a success.
	timeout           time.Duration
	persists, repeats bool

	// told is what the caller learned. It is empty until the caller has returned.
	told protocol.Outcome
	// contradiction is an answer that no failure excuses.
	contradiction string
}

const fullTimeout = 2 * time.Minute

func planTransfers(seed uint64, count int) []transfer {
	random := rand.New(rand.NewPCG(seed, 1)) //nolint:gosec // It must repeat.
	transfers := make([]transfer, count)
	for i := range transfers {
		t := transfer{
			id: "transfer-" + strconv.Itoa(i), style: styles[random.IntN(len(styles))], from: random.IntN(2), last: random.IntN(2),
			accounts: [2]int{random.IntN(accounts), random.IntN(accounts)}, amount: 1 + random.IntN(100),
			timeout: fullTimeout, persists: random.IntN(2) == 0, repeats: random.IntN(50) == 0,
		}
		if random.IntN(20) == 0 {
			t.accounts[random.IntN(2)] = accounts
		}
		if random.IntN(10) == 0 {
			t.timeout = time.Duration(20+random.IntN(2000)) * time.Millisecond
		}
		transfers[i] = t
	}
	return transfers
}

func (t *transfer) refused() bool { return max(t.accounts[0], t.accounts[1]) == accounts }

// entryAt is the row that the transfer writes at a bank.
func (t *transfer) entryAt(bank int) entry {
	if bank == t.from {
		return entry{account: t.accounts[bank], amount: -t.amount}
	}
	return entry{account: t.accounts[bank], amount: t.amount}
}

// calls gives the debit, and then the credit.
func (t *transfer) calls() (calls []protocol.Branch) {
	for _, bank := range []int{t.from, 1 - t.from} {
		e := t.entryAt(bank)
		args := map[string]any{"transfer": t.id, "account": e.account, "amount": e.amount}
		calls = append(calls, protocol.Call(bankNames[bank], "post", args))
	}
	return calls
}

func (t *transfer) transaction() protocol.Transaction {
	calls := t.calls()
	switch t.style {
	case saga:
		return protocol.Transaction{ID: t.id, Steps: []protocol.Step{calls[0].As("debit"), calls[1].As("credit")}}
	case function:
		return protocol.Transaction{ID: t.id, Function: new(protocol.Call("host", "transfer", calls))}
	case withLastAgent:
		return protocol.Transaction{ID: t.id, Branches: calls, Options: protocol.Options{LastAgent: bankNames[t.last]}}
	}
	return protocol.Transaction{ID: t.id, Branches: calls}
}

func isDone(outcome protocol.Outcome) bool {
	return outcome == protocol.Committed || outcome == protocol.Completed
}

func isUndone(outcome protocol.Outcome) bool {
	return outcome == protocol.RolledBack || outcome == protocol.Compensated || outcome == notStarted
}

// notStarted stands for the errors after which a call has changed nothing.
const notStarted protocol.Outcome = "not_started"
