package coordinator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Attached is a resource in a job's process, such as a cache or a file, whose callbacks are called with the
// transaction's id at each commit and rollback of the job. When the job ends, the resource gets a final Rollback
// with an empty id, and is detached. That happens after it has been told the outcome of every transaction in
// flight, even if the call that ends the job has stopped waiting.
//
// Each callback has a time limit. A Commit or Rollback that fails is retried, so both must be idempotent. If one
// keeps failing, the call that ends the job returns the error. Nothing calls the callbacks after the process has
// died: work that must survive a crash belongs in an agent, or in a resource.LastAgent.
type Attached struct {
	Name string
	// Prepare makes the resource take part in the vote: an error is a no vote. It may be nil.
	Prepare  func(ctx context.Context, id string) error
	Commit   func(ctx context.Context, id string) error
	Rollback func(ctx context.Context, id string) error
}

// Attach adds a resource to the job. From then on the job always counts as having uncommitted work.
func (j *Job) Attach(resource Attached) error {
	if resource.Commit == nil || resource.Rollback == nil {
		return protocol.Errorf(protocol.CodeInvalid, "", "attached resource %q needs both a commit and a rollback", resource.Name)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.ending {
		return j.ended()
	}
	j.attached.mu.Lock()
	defer j.attached.mu.Unlock()
	j.attached.resources = append(j.attached.resources, resource)
	return nil
}

type attachments struct {
	timeout time.Duration

	mu        sync.Mutex
	resources []Attached
	// unknown holds a lookup request for each transaction whose outcome the resources have not been told yet.
	unknown  []protocol.Request
	failures error
	// inFlight counts the transactions that may commit, and closed says that no more may start.
	inFlight sync.WaitGroup
	closed   bool
}

// enter keeps the resources attached until leave is called. If they are already being detached, open is false, and
// leave must not be called.
func (a *attachments) enter() (leave func(), open bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.closed {
		a.inFlight.Add(1)
	}
	return a.inFlight.Done, !a.closed
}

// close reports whether any resources are attached. If so, it lets no more transactions start.
func (a *attachments) close() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closed = len(a.resources) > 0
	return a.closed
}

func (a *attachments) list() []Attached {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Clip(a.resources)
}

// call runs a callback, and returns at the time limit even if the callback ignores its context.
func (a *attachments) call(ctx context.Context, callback func(context.Context, string) error, id string) error {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	done := make(chan error, 1)
	go func() {
		defer func() {
			if value := recover(); value != nil {
				done <- fmt.Errorf("it panicked: %v", value)
			}
		}()
		done <- callback(ctx, id)
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (j *Job) prepareAttached(ctx context.Context, id string) error {
	for _, resource := range j.attached.list() {
		if resource.Prepare == nil {
			continue
		}
		if err := j.attached.call(ctx, resource.Prepare, id); err != nil {
			return fmt.Errorf("attached resource %q voted no: %w", resource.Name, err)
		}
	}
	return nil
}

// settleAttached tells the resources an outcome: a commit in the order of attachment, and a rollback in reverse
// order. Their failures do not change the outcome. The parameter began is the transaction's start, in Unix
// milliseconds.
func (j *Job) settleAttached(ctx context.Context, result protocol.Result, began int64) {
	const tries = 3
	a := &j.attached
	resources := slices.Clone(a.list())
	if len(resources) > 0 && (result.Outcome == protocol.Unknown || result.Outcome == protocol.Damaged) {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.unknown = append(a.unknown, protocol.Request{Verb: protocol.VerbLookup, ID: result.ID, SinceMillis: began})
		return
	}
	committed := result.Err() == nil
	if !committed {
		slices.Reverse(resources)
	}
	for _, resource := range resources {
		callback, verb := resource.Rollback, "roll back"
		if committed {
			callback, verb = resource.Commit, "commit"
		}
		var err error
		for range tries {
			if err = a.call(context.WithoutCancel(ctx), callback, result.ID); err == nil {
				break
			}
		}
		if err != nil {
			a.fail(fmt.Errorf("attached resource %q did not %s %q: %w", resource.Name, verb, result.ID, err))
		}
	}
}

func (a *attachments) fail(err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.failures == nil {
		a.failures = err
	}
}

// detachAll tells the resources every outstanding outcome, and detaches them. It calls end to make sure that the
// run has ended, after which every outcome is final.
func (j *Job) detachAll(ctx context.Context, end func(context.Context) error) error {
	a := &j.attached
	a.inFlight.Wait()
	a.mu.Lock()
	unknown := a.unknown
	a.mu.Unlock()
	for _, lookup := range unknown {
		var result protocol.Result
		err := end(ctx)
		if err == nil {
			// For an id that may have expired, the lookup reports an unknown outcome instead of "not found".
			result, err = j.client.requestByID(ctx, &lookup)
		}
		switch {
		case errors.Is(err, protocol.ErrNotFound):
			j.settleAttached(ctx, protocol.Result{ID: lookup.ID, Outcome: protocol.RolledBack}, 0)
		case err != nil || result.Outcome == protocol.Pending || result.Outcome == protocol.Damaged:
			a.fail(fmt.Errorf("the attached resources were not told the outcome of %q: %w", lookup.ID, cmp.Or(err, result.Err())))
		default:
			j.settleAttached(ctx, result, 0)
		}
	}
	j.settleAttached(ctx, protocol.Result{Outcome: protocol.RolledBack}, 0)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.resources = nil
	return a.failures
}
