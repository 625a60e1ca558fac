package format

import (
	"cmp"
	"maps"
	"slices"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// History records a journal's identity and its owners' claims. With it an owner can tell whether a position that
// an agent has seen is part of this journal, however much has been appended since a restore.
type History struct {
	Journal string `json:"journal"`
	// Claims has the latest claims, oldest first.
	Claims []protocol.Position `json:"claims"`
	// Floor is the time of the highest watermark, in Unix milliseconds.
	Floor int64 `json:"floor,omitempty"`
	// Alarm says why the journal is believed to have lost entries. It is empty if there is no alarm.
	Alarm string `json:"alarm,omitempty"`
	// Lost has the epochs whose loss was noticed.
	Lost []string `json:"lost,omitempty"`
	// Born is a time at which the journal is known to have existed. Whole is the time since which the journal has
	// lost no entry. Both are in Unix milliseconds.
	Born  int64 `json:"born,omitempty"`
	Whole int64 `json:"whole,omitempty"`
	// Retired has the agents that take no new work.
	Retired map[string]Retirement `json:"retired,omitempty"`
}

// Retirement says who retired an agent, and when, in Unix milliseconds. The retirement ends when a replica appears
// that is not among Replicas.
type Retirement struct {
	By       string   `json:"by"`
	Millis   int64    `json:"ms"`
	Replicas []string `json:"replicas,omitempty"`
}

// MaxClaims bounds the lists of a History.
const MaxClaims = 256

// Clone returns a copy with its own Claims, Lost and Retired.
func (h *History) Clone() *History {
	c := *h
	c.Claims, c.Lost, c.Retired = slices.Clone(h.Claims), slices.Clone(h.Lost), maps.Clone(h.Retired)
	return &c
}

// Claim records that a new owner claimed the journal at the given position and time.
func (h *History) Claim(journal string, at protocol.Position, millis int64) {
	if len(h.Claims) == 0 && at.Sequence == 1 {
		// This is a new journal. Work that was sent before now may have run under another journal.
		h.Whole = millis
	}
	h.Journal = journal
	h.Born = cmp.Or(h.Born, millis)
	h.Claims = append(h.Claims[max(0, len(h.Claims)+1-MaxClaims):], at)
}

// Latest returns the last claim.
func (h *History) Latest() protocol.Position { return h.Claims[len(h.Claims)-1] }

// Contains reports whether the position is part of this journal.
func (h *History) Contains(seen protocol.Position) bool {
	for i, claim := range h.Claims {
		if claim.Epoch == seen.Epoch {
			return i == len(h.Claims)-1 || seen.Sequence < h.Claims[i+1].Sequence
		}
	}
	return seen.Sequence < h.Claims[0].Sequence
}
