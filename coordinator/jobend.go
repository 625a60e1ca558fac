package coordinator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Close ends the run normally. Uncommitted work is rolled back, and if there was any, the notify
// object is written. It waits for the transactions that are in doubt. Closing again does nothing.
func (j *Job) Close(ctx context.Context) error {
	return j.end(ctx, protocol.JobRequest{Notify: j.hasUncommitted()})
}

// Abort ends the run abnormally, as the death of its process would: the notify object is written.
func (j *Job) Abort(ctx context.Context) error {
	return j.end(ctx, protocol.JobRequest{Abnormal: true})
}

// EndAnswer says what to do with uncommitted work when a job ends. The zero value rolls it back.
type EndAnswer struct {
	// Commit commits the work, with CommitID as the identification.
	Commit   bool
	CommitID string
	// Cancel keeps the work uncommitted, and lets the job go on.
	Cancel bool
}

// End is like [Job.Close], but calls ask to learn what to do if there is uncommitted work. If ask is nil, the work
// is rolled back. After a commit or a rollback of that work, the notify object is written. End reports whether the
// run has ended, which is false after a cancel or a failed commit.
func (j *Job) End(ctx context.Context, ask func() EndAnswer) (ended bool, err error) {
	uncommitted := j.hasUncommitted()
	var answer EndAnswer
	if uncommitted && ask != nil {
		answer = ask()
	}
	if answer.Cancel {
		return false, nil
	}
	if answer.Commit {
		if err := j.commitOpen(ctx, answer.CommitID); err != nil {
			return false, err
		}
	}
	return true, j.end(ctx, protocol.JobRequest{Notify: uncommitted})
}

func (j *Job) conversations() []*Conversation {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.SortedFunc(maps.Keys(j.open), func(a, b *Conversation) int { return cmp.Compare(a.attempt, b.attempt) })
}

// hasUncommitted reports whether the job may have uncommitted work. An attached resource always counts, because
// the job cannot see its changes.
func (j *Job) hasUncommitted() bool {
	j.mu.Lock()
	submitting := len(j.unsettled) > 0
	j.mu.Unlock()
	hasWork := func(v *Conversation) bool { return v.worked.Load() }
	return submitting || len(j.attached.list()) > 0 || slices.ContainsFunc(j.conversations(), hasWork)
}

func (j *Job) commitOpen(ctx context.Context, identification string) error {
	if err := (protocol.Options{CommitID: identification}).Validate(); err != nil {
		return err
	}
	open := slices.DeleteFunc(j.conversations(), func(v *Conversation) bool { return v.role != initiator })
	if len(open) == 0 {
		v, err := j.Begin(ctx, "", protocol.Options{})
		if err != nil {
			return err
		}
		open = append(open, v)
	}
	for _, v := range open {
		if err := v.SetCommitID(identification); err != nil {
			return err
		}
		if _, err := v.Commit(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (j *Job) end(ctx context.Context, how protocol.JobRequest) error {
	j.mu.Lock()
	again := j.ending
	j.ending = true
	j.mu.Unlock()
	if again {
		return nil
	}
	attached := j.attached.close()
	// The coordinator resolves the run's unfinished transactions. If it cannot be reached, it does so when the
	// lease expires.
	end := func(ctx context.Context) error {
		request := &protocol.Request{Verb: protocol.VerbJobEnd, Ref: j.client.caller.Ref(), Job: j.run(), JobOp: &how}
		_, err := j.client.caller.Call(ctx, j.shard, request)
		return err
	}
	err := end(ctx)
	j.stop(j.ended())
	for _, v := range j.conversations() {
		// A conversation that is in the middle of a call learns of the end from that call.
		if v.mu.TryLock() {
			if !v.ended {
				v.finish(ctx, v.endedWithJob())
			}
			v.mu.Unlock()
		}
	}
	if !attached {
		return err
	}
	detached := make(chan error, 1)
	go func() { detached <- j.detachAll(context.WithoutCancel(ctx), end) }()
	select {
	case failure := <-detached:
		return errors.Join(err, failure)
	case <-ctx.Done():
	}
	// If no transaction is in flight, only the final rollback remains, so wait briefly for it.
	select {
	case failure := <-detached:
		return errors.Join(err, failure)
	case <-time.After(detachGrace):
		return errors.Join(err, fmt.Errorf(
			"job %q: its attached resources are detached once they have been told the outcomes that are under way: %w",
			j.status.Name, context.Cause(ctx)))
	}
}

const detachGrace = 250 * time.Millisecond
