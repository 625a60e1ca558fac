package shard

import (
	"context"
	"errors"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// closeJob carries out an engine.CloseJob. Every part of it is safe to repeat, so the next
// owner starts it again from the top.
func (o *owner) closeJob(job *engine.CloseJob) {
	for failures := 0; o.term.Err() == nil; failures++ {
		err := o.tryCloseJob(job)
		if err == nil || errors.Is(err, protocol.ErrJobEnded) || o.term.Err() != nil {
			return
		}
		if job.To != "" {
			o.reply(job.To, &protocol.Response{Error: protocol.Errorf(protocol.CodeUnavailable, "", "job %q: %s", job.Run.Name, err)})
			return
		}
		if failures%30 == 0 {
			o.Logger.Error("a job cannot end yet", "job", job.Run.Name, "error", err)
		}
		backoff.Wait(o.term, o.Engine.LinkTimeout/3)
	}
}

func (o *owner) tryCloseJob(job *engine.CloseJob) error {
	ending := job.To == ""
	ctx, cancel := o.term, context.CancelFunc(func() {})
	if !ending {
		// The job's program repeats its request, and each repeat comes here.
		ctx, cancel = context.WithTimeout(ctx, o.Engine.LinkTimeout)
	}
	defer cancel()
	var progress protocol.JobProgress
	for i := range o.Shards {
		response, err := o.Caller.Call(ctx, (o.number+1+i)%o.Shards, &protocol.Request{
			Verb: protocol.VerbJobCommits, Ref: o.Caller.Ref(), Job: &job.Run, JobOp: &protocol.JobRequest{Fence: ending},
		})
		if err != nil {
			return err
		}
		progress = engine.MergeProgress(progress, response.Job.Progress)
	}
	if progress.Last.CommitID != "" && job.Notify != (protocol.NotifyObject{}) {
		if err := o.writeNotifyObject(ctx, job, progress.Last); err != nil {
			return err
		}
	}
	if !ending {
		o.reply(job.To, &protocol.Response{})
		return nil
	}
	_, err := o.Caller.Call(ctx, o.number, &protocol.Request{Verb: protocol.VerbJobDone, Job: &job.Run, JobOp: &protocol.JobRequest{Progress: progress}})
	return err
}
