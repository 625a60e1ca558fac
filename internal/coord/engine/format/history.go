package format

import (
	"cmp"
	"maps"
	"slices"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// History is the journal's knowledge of itself. With it an owner can tell whether
// a position that an agent has seen is part of this journal, however much has been
// appended since a restore.
type History struct {
	Journal string `json:"journal"`
	// Claims has the latest claims, oldest first.
	Claims []protocol.Position `json:"claims"`
	// Floor is the time of the highest watermark, in Unix milliseconds.
	Floor int64 `json:"floor,omitempty"`
	// Alarm says why the journal is taken to have lost entries.
	Alarm string `json:"alarm,omitempty"`
	// Lost has the epochs whose loss was noticed.
	Lost []string `json:"lost,omitempty"`
	// Born is a time at which the journal existed, and Whole the time since which it lacks no
	// entry. Both are in Unix milliseconds.
	Born  int64 `json:"born,omitempty"`
	Whole int64 `json:"whole,omitempty"`
	// Retired has the agents that take no new work.
	Retired map[string]Retirement `json:"retired,omitempty"`
}

// Retirement says who retired an agent, and when. It ends when a replica appears that is not among Replicas.
type Retirement struct {
	By       string   `json:"by"`
	Millis   int64    `json:"ms"`
	Replicas []string `json:"replicas,omitempty"`
}

// MaxClaims bounds the lists of a History.
const MaxClaims = 256

// Clone gives a copy that shares nothing.
func (h *History) Clone() *History {
	c := *h
	c.Claims, c.Lost, c.Retired = slices.Clone(h.Claims), slices.Clone(h.Lost), maps.Clone(h.Retired)
	return &c
}

// Claim adds the start of an owner.
func (h *History) Claim(journal string, at protocol.Position, millis int64) {
	if len(h.Claims) == 0 && at.Sequence == 1 {
		// What was sent before may have run under another journal.
		h.Whole = millis
	}
	h.Journal = journal
	h.Born = cmp.Or(h.Born, millis)
	h.Claims = append(h.Claims[max(0, len(h.Claims)+1-MaxClaims):], at)
}

// Latest gives the last claim.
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
