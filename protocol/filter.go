package protocol

import (
	"errors"
	"time"
)

// Filter selects the transactions of a list that pass all of its fields. The zero value selects all.
type Filter struct {
	// Unfinished keeps those that are unfinished or wait for an operator.
	Unfinished bool `json:"unfinished,omitempty"`
	// Attention keeps those that are in doubt, stuck, damaged or in resync, and sagas that wait for an agent which is offline.
	Attention bool    `json:"attention,omitempty"`
	Outcome   Outcome `json:"outcome,omitempty"`
	// Agent keeps those in which this agent takes part.
	Agent string `json:"agent,omitempty"`
	// Managed keeps those that an outside manager has yet to decide or forget.
	Managed bool `json:"managed,omitempty"`
	// Limit is the size of a page, up to MaxPageSize. Zero means 100.
	Limit int `json:"limit,omitempty"`
	// Cursor is Page.Next of the page before.
	Cursor string `json:"cursor,omitempty"`

	IDPrefix string `json:"id_prefix,omitempty"`
	// Labels keeps those that have each of these.
	Labels Labels `json:"labels,omitzero"`
	// Since and Until keep those whose latest attempt began from the one on, and before the other.
	Since time.Time `json:"since,omitzero"`
	Until time.Time `json:"until,omitzero"`
	// State keeps those that are in this state, or are unfinished and have a step in it.
	State State `json:"state,omitempty"`
	// Op keeps those that have this operation, and Saga those that run the function of this name.
	Op      string `json:"op,omitempty"`
	Saga    string `json:"saga,omitempty"`
	InDoubt bool   `json:"in_doubt,omitempty"`
	Stuck   bool   `json:"stuck,omitempty"`
	// Trouble keeps those of the group with this Key.
	Trouble string `json:"trouble,omitempty"`
}

// MaxPageSize bounds Filter.Limit.
const MaxPageSize = 1000

// Validate checks the fields. Its error matches [ErrInvalid].
func (f Filter) Validate() error {
	switch {
	case f.Limit < 0 || f.Limit > MaxPageSize:
		return Errorf(CodeInvalid, "", "a page has at most %d results, not %d", MaxPageSize, f.Limit)
	case !f.Until.IsZero() && !f.Since.Before(f.Until):
		return Errorf(CodeInvalid, "", "since (%s) must come before until (%s)", f.Since.Format(time.RFC3339), f.Until.Format(time.RFC3339))
	}
	return invalid(errors.Join(
		f.Labels.validate(),
		checkText("the prefix", f.IDPrefix, MaxIDBytes),
		checkText("the operation", f.Op, MaxNameBytes),
		checkText("the saga's name", f.Saga, MaxNameBytes),
	))
}

// Page is part of a list, newest first. Its results have no timelines, arguments or
// returned values. A page may be short, or empty, and still have a Next.
type Page struct {
	Results []Result `json:"results"`
	// Next is empty on the last page.
	Next string `json:"next,omitempty"`
}

// TroubleKind says why transactions need attention.
type TroubleKind string

// The values of [TroubleKind], worst first.
const (
	TroubleDamaged TroubleKind = "damaged"
	TroubleInDoubt TroubleKind = "in_doubt"
	TroubleStuck   TroubleKind = "stuck"
	// TroubleOffline is sagas that wait for an agent which is offline.
	TroubleOffline TroubleKind = "offline"
	TroubleResync  TroubleKind = "resync"
)

// Trouble is a group of transactions that need attention for the same cause.
type Trouble struct {
	// Key names the group, for Filter.Trouble.
	Key   string      `json:"key"`
	Kind  TroubleKind `json:"kind"`
	Count int         `json:"count"`
	// Summary is a sentence such as "500 sagas fail to undo reserve at stock".
	Summary string `json:"summary,omitempty"`
	Agent   string `json:"agent,omitempty"`
	Op      string `json:"op,omitempty"`
	// Undoing says that what is stuck is a compensation.
	Undoing bool `json:"undoing,omitempty"`
	// Example is the id of the oldest, Oldest when that began, and Cause its error. The others' errors differ from it
	// at most in the words that have digits, and in what stands in brackets or single quotes.
	Example string    `json:"example"`
	Oldest  time.Time `json:"oldest"`
	Cause   string    `json:"cause,omitempty"`
}
