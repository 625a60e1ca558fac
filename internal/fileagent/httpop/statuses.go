package httpop

import (
	"errors"
	"maps"
	"regexp"
	"slices"
	"strconv"
)

// Verdict is what a status code means.
type Verdict string

// The values of [Verdict].
const (
	Done Verdict = "done"
	// Refused promises that the call had no effect, so it is not compensated.
	Refused Verdict = "refused"
	Retry   Verdict = "retry"
	// Later makes a saga's step wait until the service answers by its token.
	Later Verdict = "later"
)

// Statuses gives verdicts for codes such as "404" and classes such as "4xx". A code beats its class.
type Statuses map[string]Verdict

// defaults leave all else to be retried. A 401 or a 404 is more often a fault of the deployment than
// the service's word on the request, and a redirect may follow work that was done.
var defaults = Statuses{"2xx": Done, "400": Refused, "409": Refused, "422": Refused}

var statusPattern = regexp.MustCompile(`^[2-5](?:\d\d|xx)$`)

// Set checks and adds an entry.
func (s Statuses) Set(status string, verdict Verdict) error {
	if !statusPattern.MatchString(status) {
		return errors.New("expected a status from 200 to 599, or a class such as 4xx")
	}
	if !slices.Contains([]Verdict{Done, Refused, Retry, Later}, verdict) {
		return errors.New("expected done, refused, retry or later")
	}
	s[status] = verdict
	return nil
}

func (e Endpoint) verdictOf(status int) Verdict {
	code := strconv.Itoa(status)
	for _, statuses := range slices.Concat(e.Statuses, []Statuses{defaults}) {
		for _, key := range []string{code, code[:1] + "xx"} {
			if verdict, found := statuses[key]; found {
				return verdict
			}
		}
	}
	return Retry
}

func (e Endpoint) mayAnswerLater() bool {
	return slices.ContainsFunc(e.Statuses, func(s Statuses) bool { return slices.Contains(slices.Collect(maps.Values(s)), Later) })
}
