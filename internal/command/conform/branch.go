package conform

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// The operations that an agent under test serves.
const (
	opAdd    = "add"
	opRead   = "read"
	opRefuse = "refuse"
	opFail   = "fail"
)

// amount is what every operation adds.
const amount = 5

// branch is what a coordinator would know of one branch, and the counter that its work changes.
type branch struct {
	key               protocol.BranchKey
	counter, database string
	// replica gets the branch's records. Any replica does while it is empty.
	replica string
	// session and done name its open transaction.
	session string
	done    int
}

func (b *branch) record(kind protocol.Kind) protocol.Record {
	return protocol.Record{Kind: kind, BranchKey: b.key, ID: "conform-" + b.key.Attempt, Database: b.database}
}

// work makes a record that runs operations on the counter, in the open transaction if there is one.
func (b *branch) work(kind protocol.Kind, ops ...string) protocol.Record {
	r := b.record(kind)
	r.Session, r.Done, r.LockWaitMillis, r.TimeoutMillis = b.session, b.done, 2000, protocol.DefaultTimeout.Milliseconds()
	for _, op := range ops {
		args := fmt.Appendf(nil, `{"key":%q,"amount":%d}`, b.counter, amount)
		if op == opRead {
			args = fmt.Appendf(nil, `{"key":%q}`, b.counter)
		}
		r.Calls = append(r.Calls, protocol.Invocation{Op: op, Args: args})
	}
	return r
}

// decision makes any record that ends a branch. A compensation names the add that it undoes.
func (b *branch) decision(kind protocol.Kind) protocol.Record {
	if kind == protocol.KindCompensate {
		return b.work(kind, opAdd)
	}
	return b.record(kind)
}

func (b *branch) isResync(r protocol.Record) bool {
	return r.Kind == protocol.KindResync && r.BranchKey == b.key
}

// describe gives what matters of a request in a few words.
func describe(r protocol.Record) string {
	if r.Kind == protocol.KindWatermark || r.Kind == protocol.KindSweep {
		return fmt.Sprintf("%s at attempt %s, keeping %v", r.Kind, r.Attempt, r.Keep)
	}
	words := []string{fmt.Sprintf("%s of branch %s", r.Kind, r.Branch)}
	for _, call := range r.Calls {
		words = append(words, call.Op+" "+string(call.Args))
	}
	if r.Session != "" {
		words = append(words, fmt.Sprintf("session %.80q, done %d", r.Session, r.Done))
	}
	if r.Insist {
		words = append(words, "insist")
	}
	if r.BothWaves {
		words = append(words, "both_waves")
	}
	return strings.Join(words, ", ")
}

// show gives an agent's record as JSON, of a bounded length.
func show(r protocol.Record) string {
	line, err := json.Marshal(r)
	if err != nil {
		return err.Error()
	}
	return excerpt.Of(string(line), 1000)
}
