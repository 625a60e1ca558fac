package kernel

import (
	"time"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Request is the one request that is outstanding at an agent for a branch, a step or a function. It is repeated until it
// is answered. The zero value stands for no request.
type Request struct {
	Kind protocol.Kind
	// Since is when the request was first sent, and Due when it is to be sent again.
	Since, Due time.Time
	Repeats    int
}

// longestRepeatDelay is the longest time between two copies of a request, in link timeouts.
const longestRepeatDelay = 8

// NewRequest returns the state of a request whose first copy is sent now.
func (k *Kernel) NewRequest(kind protocol.Kind) Request {
	return Request{Kind: kind, Since: k.Now, Due: k.Now.Add(k.Config.LinkTimeout)}
}

// Postpone sets the time of the next copy. The delay doubles with each repeat, up to the longest.
func (k *Kernel) Postpone(r *Request) {
	r.Due = k.Now.Add(backoff.Delay(k.Config.LinkTimeout, longestRepeatDelay*k.Config.LinkTimeout, r.Repeats))
}

// PostponeLongest is Postpone for a request whose answer nobody waits for.
func (k *Kernel) PostponeLongest(r *Request) {
	r.Due = k.Now.Add(longestRepeatDelay * k.Config.LinkTimeout)
}

// Hurry brings the next copy forward, so that it is due no later than the given time.
func (r *Request) Hurry(at time.Time) {
	if r.Due.After(at) {
		r.Due = at
	}
}

// NotBefore returns the time of the next try: due, or later if the agent's failure record asks for a longer delay.
func (k *Kernel) NotBefore(due time.Time, failure *protocol.Record) time.Time {
	delay := time.Duration(min(failure.RetryAfterMillis, protocol.MaxTimeout.Milliseconds())) * time.Millisecond
	if asked := k.Now.Add(delay); asked.After(due) {
		return asked
	}
	return due
}
