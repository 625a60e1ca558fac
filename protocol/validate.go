package protocol

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
)

// Validate checks everything that can be checked without knowing the agents. Its error matches [ErrInvalid].
func (t Transaction) Validate() error {
	if err := t.validate(); err != nil {
		return &Error{Code: CodeInvalid, ID: clip(t.ID), Message: err.Error()}
	}
	return nil
}

// ValidateRest is Validate for what a conversation adds when it commits, which may
// be no work at all.
func (t Transaction) ValidateRest() error {
	if t.IsSaga() {
		return invalid(errors.New("a conversation has no steps"))
	}
	return invalid(t.validateParts())
}

func (t Transaction) validate() error {
	switch {
	case !t.HasWork():
		return errors.New("it has no work: give branches or steps, or a function")
	case len(t.Branches) > 0 && len(t.Steps) > 0:
		return errors.New("it has both branches and steps: to have both, give a step branches")
	case t.Function != nil && len(t.Branches)+len(t.Steps)+len(t.Publish) > 0:
		return errors.New("it has a function, which gives its own steps and messages: leave out branches, steps and publish")
	}
	return t.validateParts()
}

func (t Transaction) validateParts() error {
	var total budget
	err := errors.Join(checkText("id", t.ID, MaxIDBytes), t.Options.validate(), total.branches(t.Branches))
	if err == nil && t.IsSaga() {
		err = total.saga(t)
	}
	if err != nil {
		return err
	}
	return total.messages(t.Publish)
}

// Validate checks the values of the options. Its error matches [ErrInvalid].
func (o Options) Validate() error { return invalid(o.validate()) }

func (o Options) validate() error {
	return errors.Join(
		checkDuration("timeout", o.Timeout),
		o.WaitForOutcome.validate(),
		o.Labels.validate(),
		checkText("last_agent", o.LastAgent, MaxNameBytes),
		checkText("commit_id", o.CommitID, MaxCommitIDBytes),
	)
}

// Validate checks the names and the arguments. Its error matches [ErrInvalid].
func (b Branch) Validate() error { return invalid(new(budget).branch(b)) }

// Validate checks that w is a known value. Its error matches [ErrInvalid].
func (w Wait) Validate() error { return invalid(w.validate()) }

func (w Wait) validate() error {
	switch w {
	case "", WaitYes, WaitNo, WaitInheritOrYes, WaitInheritOrNo:
		return nil
	}
	return fmt.Errorf("wait_for_outcome is %.40q: use yes, no, inherit_or_yes or inherit_or_no", string(w))
}

// Validate checks that o is a known value. Its error matches [ErrInvalid].
func (o OnEnd) Validate() error {
	switch o {
	case "", OnEndWait, OnEndCommit, OnEndRollback:
		return nil
	}
	return Errorf(CodeInvalid, "", "on_end is %.40q: use wait, commit or rollback", string(o))
}

// budget adds up what counts against the limits of one transaction.
type budget struct{ calls, bytes int }

func (b *budget) spend(bytes int) error {
	b.calls++
	b.bytes += bytes
	if b.calls > MaxCalls {
		return fmt.Errorf("a transaction has at most %d operations and messages", MaxCalls)
	}
	if b.bytes > MaxPayloadBytes {
		return fmt.Errorf("the payload is too large: %d bytes so far, and the limit is %d", b.bytes, MaxPayloadBytes)
	}
	return nil
}

func (b *budget) branches(branches []Branch) error {
	for i, branch := range branches {
		if err := b.branch(branch); err != nil {
			return fmt.Errorf("branch %d: %w", i+1, err)
		}
	}
	return nil
}

func (b *budget) branch(branch Branch) error {
	switch {
	case branch.encodeErr != nil:
		return branch.encodeErr
	case branch.Agent == "":
		return errors.New("agent is missing")
	case branch.Op == "":
		return errors.New("op is missing")
	}
	if err := errors.Join(checkText("agent", branch.Agent, MaxNameBytes), checkText("op", branch.Op, MaxNameBytes)); err != nil {
		return err
	}
	if err := b.spend(len(branch.Args)); err != nil {
		return err
	}
	return checkJSON("args", branch.Args)
}

func checkJSON(what string, value json.RawMessage) error {
	if len(value) == 0 {
		return nil
	}
	if payload.Depth(value) > MaxNesting {
		return fmt.Errorf("%s nest deeper than the limit of %d levels", what, MaxNesting)
	}
	if !utf8.Valid(value) || !json.Valid(value) {
		return fmt.Errorf("%s are not valid JSON in UTF-8", what)
	}
	return nil
}

func checkText(what, text string, limit int) error {
	if len(text) > limit {
		return fmt.Errorf("%s has %d bytes, and the limit is %d", what, len(text), limit)
	}
	if !utf8.ValidString(text) {
		return fmt.Errorf("%s is not valid UTF-8", what)
	}
	return nil
}

func checkDuration(what string, d Duration) error {
	if d < 0 || time.Duration(d) > MaxTimeout {
		return fmt.Errorf("%s is %s: it must be between 0 and %s", what, d, MaxTimeout)
	}
	return nil
}

func invalid(err error) error {
	if err == nil {
		return nil
	}
	return &Error{Code: CodeInvalid, Message: err.Error()}
}

// clip keeps an oversized id from filling the message that refuses it.
func clip(id string) string {
	if len(id) <= MaxIDBytes {
		return id
	}
	return excerpt.Of(id, 40)
}
