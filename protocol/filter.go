package protocol

import (
	"errors"
	"time"
)

// Filter selects the transactions to list. A transaction must match every field that is set. The zero value
// selects all transactions.
type Filter struct {
	// Unfinished selects transactions that are unfinished or wait for an operator.
	Unfinished bool `json:"unfinished,omitempty"`
	// Attention selects transactions that are in doubt, stuck, damaged or in resync, and sagas that wait for an
	// offline agent.
	Attention bool    `json:"attention,omitempty"`
	Outcome   Outcome `json:"outcome,omitempty"`
	// Agent selects transactions in which this agent takes part.
	Agent string `json:"agent,omitempty"`
	// Managed selects transactions that an outside manager has yet to decide or forget.
	Managed bool `json:"managed,omitempty"`
	// Limit is the size of a page, up to MaxPageSize. Zero means 100.
	Limit int `json:"limit,omitempty"`
	// Cursor is Page.Next of the previous page. It is empty for the first page.
	Cursor string `json:"cursor,omitempty"`

	IDPrefix string `json:"id_prefix,omitempty"`
	// Labels selects transactions that have all of these labels.
	Labels Labels `json:"labels,omitzero"`
	// Since and Until select transactions by the start of their latest attempt. Since is inclusive, and Until is
	// exclusive. A zero time sets no bound.
	Since time.Time `json:"since,omitzero"`
	Until time.Time `json:"until,omitzero"`
	// State selects transactions that are in this state, and unfinished sagas that have a step in this state.
	State State `json:"state,omitempty"`
	// Op selects transactions that include this operation. Saga selects sagas that run the function of this name.
	Op      string `json:"op,omitempty"`
	Saga    string `json:"saga,omitempty"`
	InDoubt bool   `json:"in_doubt,omitempty"`
	Stuck   bool   `json:"stuck,omitempty"`
	// Trouble selects the transactions of the [Trouble] group that has this Key.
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
	// TroubleOffline groups sagas that wait for an offline agent.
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
	// Undoing says that the stuck work is a compensation.
	Undoing bool `json:"undoing,omitempty"`
	// Example is the id of the group's oldest transaction, Oldest is its start time, and Cause is its error. The
	// errors of the other transactions differ from Cause only in words that contain digits, and in text within
	// brackets or single quotes.
	Example string    `json:"example"`
	Oldest  time.Time `json:"oldest"`
	Cause   string    `json:"cause,omitempty"`
}
