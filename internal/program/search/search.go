// Package search reads a filter from text, in the same way for flags and for HTTP queries.
package search

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Field is one condition of a search. Its name is the name of the flag and, with underscores, of the query parameter.
type Field struct {
	Name, Help string
	// IsSwitch reports that the field needs no value.
	IsSwitch bool
	// Set's error goes on from "the value is ...: ".
	Set func(filter *protocol.Filter, value string) error
}

var (
	outcomes = []protocol.Outcome{
		protocol.Committed, protocol.RolledBack, protocol.Completed, protocol.Compensated, protocol.Damaged, protocol.Pending,
	}
	states = []protocol.State{
		protocol.StateActive, protocol.StatePreparing, protocol.StatePrepared,
		protocol.StateLastAgentPending, protocol.StateCommitting, protocol.StateCommitted,
		protocol.StateReadOnly, protocol.StateRollbackRequired, protocol.StateRollingBack,
		protocol.StateRolledBack, protocol.StateWaiting, protocol.StateRunning,
		protocol.StateAwaitingAnswer, protocol.StateSleeping, protocol.StateAwaitingSignal, protocol.StateCompleted, protocol.StateRefused,
		protocol.StateCompensating, protocol.StateCompensated, protocol.StateSkipped, protocol.StateKept, protocol.StateTerminated,
	}
)

type filter = protocol.Filter

// Fields has them all.
var Fields = []Field{
	flag("unfinished", "that are unfinished or wait for an operator", func(f *filter) *bool { return &f.Unfinished }),
	flag("attention", "that are in doubt, stuck, damaged, in resync or waiting for an offline agent",
		func(f *filter) *bool { return &f.Attention }),
	flag("in-doubt", "that are in doubt", func(f *filter) *bool { return &f.InDoubt }),
	flag("stuck", "that are stuck", func(f *filter) *bool { return &f.Stuck }),
	flag("managed", "that wait for an outside manager", func(f *filter) *bool { return &f.Managed }),
	choice("outcome", "with this `outcome`, such as committed or rolled_back", outcomes,
		func(f *filter) *protocol.Outcome { return &f.Outcome }),
	choice("state", "in this `state`, or with a step in it, such as awaiting_signal", states,
		func(f *filter) *protocol.State { return &f.State }),
	{Name: "agent", Help: "in which the agent of this `name` takes part", Set: func(f *filter, name string) error {
		f.Agent = name
		if name == "" {
			return nil
		}
		return subjects.CheckAgent(name)
	}},
	choice("op", "that have the operation of this `name`", nil, func(f *filter) *string { return &f.Op }),
	choice("saga", "that run the function of this `name`", nil, func(f *filter) *string { return &f.Saga }),
	choice("id-prefix", "whose ids start with this `text`", nil, func(f *filter) *string { return &f.IDPrefix }),
	{Name: "label", Help: "that have the label `KEY=VALUE`; it may be repeated", Set: addLabel},
	moment("since", "that began at this `time` or later: a duration ago such as 2h or 3d, a date, or a date and time",
		func(f *filter) *time.Time { return &f.Since }),
	moment("until", "that began before this `time`", func(f *filter) *time.Time { return &f.Until }),
	choice("trouble", "of the group of trouble with this `key`", nil, func(f *filter) *string { return &f.Trouble }),
}

func flag(name, help string, field func(*filter) *bool) Field {
	return Field{name, help, true, func(f *filter, value string) (err error) {
		if *field(f), err = strconv.ParseBool(cmp.Or(value, "true")); err != nil {
			return errors.New("use true or false")
		}
		return nil
	}}
}

// choice takes any text if allowed is nil.
func choice[T ~string](name, help string, allowed []T, field func(*filter) *T) Field {
	return Field{name, help, false, func(f *filter, value string) error {
		*field(f) = T(value)
		if allowed != nil && value != "" && !slices.Contains(allowed, T(value)) {
			return fmt.Errorf("use one of %v", allowed)
		}
		return nil
	}}
}

func addLabel(f *filter, pair string) error {
	pairs := map[string]string{}
	maps.Copy(pairs, f.Labels.Map())
	key, value, found := strings.Cut(pair, "=")
	if earlier, twice := pairs[key]; !found || (twice && earlier != value) {
		return errors.New("write KEY=VALUE, once for each key")
	}
	pairs[key] = value
	f.Labels = protocol.LabelsOf(pairs)
	return nil
}

func moment(name, help string, field func(*filter) *time.Time) Field {
	return Field{name, help, false, func(f *filter, value string) error {
		ago, err := time.ParseDuration(value)
		if days, is := strings.CutSuffix(value, "d"); is {
			ago, err = time.ParseDuration(days + "h")
			ago *= 24
		}
		if err == nil && ago >= 0 {
			*field(f) = time.Now().Add(-ago)
			return nil
		}
		for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
			text := strings.Replace(value, " ", "T", 1)
			*field(f), err = time.ParseInLocation(layout, text, time.Local) //nolint:gosmopolitan // Lists print local times.
			if err == nil {
				return nil
			}
		}
		return errors.New("use a duration ago such as 2h or 3d, a date such as 2030-05-17, or a time such as 2030-05-17T09:30:00Z")
	}}
}
