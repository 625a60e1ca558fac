package shard

import (
	"context"
	"errors"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/job"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// closeJob carries out a [kernel.CloseJob]. Every step is safe to repeat, so the next owner can start again from the
// beginning.
func (o *owner) closeJob(closing *kernel.CloseJob) {
	for failures := 0; o.term.Err() == nil; failures++ {
		err := o.tryCloseJob(closing)
		if err == nil || errors.Is(err, protocol.ErrJobEnded) || o.term.Err() != nil {
			return
		}
		if closing.To != "" {
			failure := protocol.Errorf(protocol.CodeUnavailable, "", "job %q: %s", closing.Run.Name, err)
			o.reply(closing.To, &protocol.Response{Error: failure})
			return
		}
		if failures%30 == 0 {
			o.Logger.Error("a job cannot end yet", "job", closing.Run.Name, "error", err)
		}
		backoff.Wait(o.term, o.Engine.LinkTimeout/3)
	}
}

func (o *owner) tryCloseJob(closing *kernel.CloseJob) error {
	ending := closing.To == ""
	ctx, cancel := o.term, context.CancelFunc(func() {})
	if !ending {
		// Bound this try, as the job's program repeats its request and each repeat starts another try.
		ctx, cancel = context.WithTimeout(ctx, o.Engine.LinkTimeout)
	}
	defer cancel()
	var progress protocol.JobProgress
	for i := range o.Shards {
		response, err := o.Caller.Call(ctx, (o.number+1+i)%o.Shards, &protocol.Request{
			Verb: protocol.VerbJobCommits, Ref: o.Caller.Ref(), Job: &closing.Run, JobOp: &protocol.JobRequest{Fence: ending},
		})
		if err != nil {
			return err
		}
		progress = job.MergeProgress(progress, response.Job.Progress)
	}
	if progress.Last.CommitID != "" && closing.Notify != (protocol.NotifyObject{}) {
		if err := o.writeNotifyObject(ctx, closing, progress.Last); err != nil {
			return err
		}
	}
	if !ending {
		o.reply(closing.To, &protocol.Response{})
		return nil
	}
	done := &protocol.Request{Verb: protocol.VerbJobDone, Job: &closing.Run, JobOp: &protocol.JobRequest{Progress: progress}}
	_, err := o.Caller.Call(ctx, o.number, done)
	return err
}
