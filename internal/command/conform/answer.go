package conform

import (
	"bytes"
	"encoding/json"
	"fmt"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// answer is what a check expects of a reply, in words and as a test.
type answer struct {
	text string
	fits func(protocol.Record) bool
}

var (
	committed  = ack("an ack with committed", protocol.Committed)
	rolledBack = ack("an ack with rolled_back", protocol.RolledBack)
	noOutcome  = ack("an ack without an outcome", "")
	yes        = vote(protocol.VoteYes)
	no         = vote(protocol.VoteNo)
	readOnly   = vote(protocol.VoteReadOnly)
	failure    = answer{"a failure", func(r protocol.Record) bool { return r.Kind == protocol.KindFailure }}
	anyReturn  = answer{"a return", func(r protocol.Record) bool { return r.Kind == protocol.KindReturn }}
	returned   = anyReturn.and("a session", func(r protocol.Record) bool { return r.Session != "" })
	undone     = rolledBack.and("undone", func(r protocol.Record) bool { return r.Undone })
)

func ack(text string, outcome protocol.Outcome) answer {
	return answer{text, func(r protocol.Record) bool { return isAck(r) && r.Outcome == outcome }}
}

func vote(cast protocol.Vote) answer {
	return answer{"the vote " + string(cast), func(r protocol.Record) bool { return r.Kind == protocol.KindVote && r.Vote == cast }}
}

func (a answer) and(text string, fits func(protocol.Record) bool) answer {
	return answer{a.text + " and " + text, func(r protocol.Record) bool { return a.fits(r) && fits(r) }}
}

func (a answer) or(other answer) answer {
	return answer{a.text + ", or " + other.text, func(r protocol.Record) bool { return a.fits(r) || other.fits(r) }}
}

func (a answer) because(code protocol.ReasonCode) answer {
	return a.and("the reason "+string(code), func(r protocol.Record) bool { return hasCode(r, code) })
}

func (a answer) with(expected int64) answer {
	return a.and(fmt.Sprintf(`the result {"total":%d}`, expected), func(r protocol.Record) bool {
		total, ok := totalOf(r)
		return ok && total == expected
	})
}

func (a answer) withTotal() answer {
	return a.and(`a result {"total":N}`, func(r protocol.Record) bool {
		_, ok := totalOf(r)
		return ok
	})
}

func hasCode(r protocol.Record, code protocol.ReasonCode) bool {
	return r.Reason != nil && r.Reason.Code == code
}

// totalOf reads a reply's only result. That may be a list of one row, as an agent file's SQL returns.
func totalOf(r protocol.Record) (total int64, ok bool) {
	var rows []struct {
		Total *int64 `json:"total"`
	}
	if len(r.Results) != 1 {
		return 0, false
	}
	list := r.Results[0]
	if !bytes.HasPrefix(list, []byte("[")) {
		list = fmt.Appendf(nil, "[%s]", list)
	}
	if json.Unmarshal(list, &rows) != nil || len(rows) != 1 || rows[0].Total == nil {
		return 0, false
	}
	return *rows[0].Total, true
}
