package cli

import (
	"crypto/sha256"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
)

// idsKept is how far back a dry run is sure to find an id again. Memory must not grow with the file.
const idsKept = 100_000

// recentIDs remembers the ids of the latest rows, with their content.
type recentIDs struct{ recent, older map[fingerprint]firstUse }

type fingerprint [12]byte

func fingerprintOf(text string) fingerprint {
	sum := sha256.Sum256([]byte(text))
	return fingerprint(sum[:])
}

type firstUse struct {
	line    int
	content fingerprint
}

// add gives the line of an earlier row with the same id, or zero, and whether that has the same work.
func (r *recentIDs) add(row txfile.Row) (line int, same bool) {
	if row.ID == "" {
		return 0, false
	}
	id, content := fingerprintOf(row.ID), fingerprintOf(format.Digest(&row.Transaction))
	first, found := r.recent[id]
	if !found {
		first, found = r.older[id]
	}
	if found {
		return first.line, first.content == content
	}
	if r.recent == nil || len(r.recent) == idsKept {
		r.recent, r.older = map[fingerprint]firstUse{}, r.recent
	}
	r.recent[id] = firstUse{row.Line, content}
	return 0, false
}
