// Package feature keeps an older coordinator from misreading a newer request.
//
// A coordinator ignores the fields that it does not know, and refuses the verbs that it does not know. So a request that
// would have a wrong result without one of its fields travels under a guard, which is a verb that only coordinators with
// the feature know. The request itself carries the guard, since a shard may pass to an older coordinator between any
// question about its features and the request.
//
// A new feature of that kind is one more row in this package's table. Callers and the engine use only the plain verbs.
package feature

import (
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/protocol"
)

var features = []struct {
	// A request with the plain verb travels with the guard verb if it uses the feature.
	plain, guard protocol.Verb
	isUsedBy     func(*protocol.Request) bool
}{
	{protocol.VerbSubmit, protocol.VerbSubmitConditional, hasCondition},
	{protocol.VerbList, protocol.VerbSearch, hasSearchTerms},
}

func hasCondition(r *protocol.Request) bool {
	return r.Transaction != nil && slices.ContainsFunc(r.Transaction.Steps, func(step protocol.Step) bool { return step.When != nil })
}

// hasSearchTerms reports whether the filter has more than the fields that every release knows.
func hasSearchTerms(r *protocol.Request) bool {
	f := r.Filter
	return f != nil && *f != protocol.Filter{
		Unfinished: f.Unfinished, Attention: f.Attention, Managed: f.Managed,
		Outcome: f.Outcome, Agent: f.Agent, Limit: f.Limit, Cursor: f.Cursor,
	}
}

// Guard returns the request as it is to be sent. If it needs a guard, the result is a copy with that verb.
func Guard(request *protocol.Request) *protocol.Request {
	for _, f := range features {
		if request.Verb == f.plain && f.isUsedBy(request) {
			guarded := *request
			guarded.Verb = f.guard
			return &guarded
		}
	}
	return request
}

// Unguard returns the plain verb for one that has arrived.
func Unguard(verb protocol.Verb) protocol.Verb {
	for _, f := range features {
		if verb == f.guard {
			return f.plain
		}
	}
	return verb
}

// unknownVerb starts the refusal in every release.
const unknownVerb = "unknown verb"

// UnknownVerb is a coordinator's refusal of a verb that it does not know.
func UnknownVerb(verb protocol.Verb) *protocol.Error {
	return protocol.Errorf(protocol.CodeInvalid, "", "%s %.40q", unknownVerb, verb)
}

// IsLacking reports whether a coordinator has refused a request because its release lacks the verb or a feature.
func IsLacking(refusal *protocol.Error) bool { return strings.HasPrefix(refusal.Message, unknownVerb) }
