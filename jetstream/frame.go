package jetstream

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// ParseFrame returns the records of a frame, and passes what it cannot read to reject.
func ParseFrame(version string, frame []byte, reject func(line []byte, err error)) []protocol.Record {
	return appendFrame(nil, version, frame, reject)
}

func appendFrame(records []protocol.Record, version string, frame []byte, reject func(line []byte, err error)) []protocol.Record {
	if version != strconv.Itoa(protocol.Version) {
		reject(frame, fmt.Errorf("the frame's %s header is %.20q, and this release reads %d", versionHeader, version, protocol.Version))
		return records
	}
	rejected := 0
	for line := range bytes.Lines(frame) {
		if line = bytes.TrimSpace(line); len(line) == 0 {
			continue
		}
		records = append(records, protocol.Record{})
		record := &records[len(records)-1]
		err := codec.Decode(line, record)
		if err == nil {
			err = checkRecord(record)
		}
		if err != nil {
			records = records[:len(records)-1]
			if rejected++; rejected <= maxRejectsPerFrame {
				reject(line, err)
			}
		}
	}
	return records
}

const maxRejectsPerFrame = 16

// checkRecord checks what goes into subjects, and into the names of prepared transactions.
func checkRecord(r *protocol.Record) error {
	const journalLength, attemptLength, maxBranchLength = 16, 36, 12
	switch {
	case !r.Kind.Known():
		return fmt.Errorf("unknown kind %.40q", r.Kind)
	case len(r.Journal) != journalLength || !hexDigits.spell(r.Journal):
		return errors.New("journal is not 16 hexadecimal digits")
	case r.Shard < 0 || r.Shard >= subjects.MaxShards:
		return fmt.Errorf("shard %d is out of range", r.Shard)
	case len(r.Attempt) != attemptLength || uuid.Validate(r.Attempt) != nil || !uuidLetters.spell(r.Attempt):
		return errors.New("attempt is not a UUID in lower case")
	case len(r.Branch) > maxBranchLength || !branchLetters.spell(r.Branch) ||
		(r.Branch == "") != (r.Kind == protocol.KindWatermark):
		return errors.New("branch is not a branch's name")
	case r.Outcome != "" && r.Outcome != protocol.Committed && r.Outcome != protocol.RolledBack:
		return fmt.Errorf("outcome is %.40q", r.Outcome)
	case slices.ContainsFunc(r.Results, func(result json.RawMessage) bool { return payload.Depth(result) > protocol.MaxNesting }):
		return fmt.Errorf("a result nests deeper than %d levels", protocol.MaxNesting)
	case r.Replica != "":
		return subjects.CheckName("replica", r.Replica)
	}
	return nil
}

type alphabet [256]bool

var (
	hexDigits     = newAlphabet("0123456789abcdef")
	uuidLetters   = newAlphabet("0123456789abcdef-")
	branchLetters = newAlphabet("0123456789abcdefghijklmnopqrstuvwxyz.")
)

func newAlphabet(letters string) *alphabet {
	var a alphabet
	for _, letter := range []byte(letters) {
		a[letter] = true
	}
	return &a
}

func (a *alphabet) spell(text string) bool {
	return !slices.ContainsFunc([]byte(text), func(letter byte) bool { return !a[letter] })
}
