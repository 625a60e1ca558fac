package coordinator

import (
	"context"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// SettleThrough records that every number passed to [Job.SubmitAt], up to and including number, has its outcome.
// Only commits advance a job's progress, so work that rolled back after the last commit would otherwise look
// unfinished to the next run. The record is a commit without branches, with commitID as its identification. No
// other transaction of the run may be in flight.
func (j *Job) SettleThrough(ctx context.Context, number uint64, commitID string) error {
	if number == 0 {
		return protocol.Errorf(protocol.CodeInvalid, "", "the numbers of a job start at 1")
	}
	v, err := j.Begin(ctx, "", protocol.Options{CommitID: commitID})
	if err != nil {
		return err
	}
	j.mu.Lock()
	j.number = number - 1
	j.mu.Unlock()
	_, err = v.Commit(ctx)
	return err
}
