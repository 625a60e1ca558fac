package cli

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/command/batch"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// SubmitJob is [Session.Submit] as a restartable batch.
func (s *Session) SubmitJob(ctx context.Context, file File, parallel int, name string, options protocol.JobOptions) (int, error) {
	if err := errors.Join(checkParallel(parallel), options.Validate()); err != nil {
		return process.ExitOK, err
	}
	in, err := s.open(file)
	if err != nil {
		return process.ExitOK, err
	}
	defer in.close()
	if ctx, err = s.connect(ctx); err != nil {
		return process.ExitOK, err
	}
	job, err := s.openJob(ctx, name, options)
	if err != nil {
		return process.ExitOK, err
	}
	watcher := newProgress(s, in)
	tally, err := batch.Batch{Job: job, Lookup: s.client.Lookup, Source: in.name, Parallel: parallel, Observer: watcher}.Run(ctx, in.rows())
	s.stderr.Show("")
	switch {
	case err != nil:
		return watcher.status, explainStop(ctx, name, tally, err)
	case tally.Done() == tally.Skipped:
		s.notef("job %q has nothing to do: it has finished %s, which ends with row %d", name, in.name, tally.Skipped)
	default:
		s.notef("job %q has finished: %d succeeded, %d did not, %d done in earlier runs",
			name, tally.Succeeded, tally.Failed, tally.Skipped)
	}
	return watcher.status, nil
}

func (s *Session) openJob(ctx context.Context, name string, options protocol.JobOptions) (*coordinator.Job, error) {
	defer time.AfterFunc(3*time.Second, func() {
		s.notef("waiting for the previous run of job %q to end; `coord list --unfinished` shows what it may wait for", name)
	}).Stop()
	return s.client.OpenJob(ctx, name, coordinator.JobConfig{JobOptions: options})
}

// explainStop adds how to go on.
func explainStop(ctx context.Context, name string, tally batch.Tally, err error) error {
	if _, mismatch := errors.AsType[batch.MismatchError](err); mismatch {
		return fmt.Errorf("%w\nNothing was run. To resume, put back the file that the job had. To run every row of this one,\n"+
			"use a new job name, or `coord forget --job %s` first", err, shellWord(name))
	}
	switch {
	case errors.Is(err, protocol.ErrInvalid):
		return fmt.Errorf("%w\njob %q has stopped: mend that, and the same command resumes at row %d", err, name, tally.Next)
	case errors.Is(err, batch.ErrInterrupted):
		err = stopped(ctx)
	case errors.Is(err, batch.ErrLeaseLost):
		err = process.WithStatus(process.ExitUnknown, err)
	}
	return fmt.Errorf("%w\njob %q has stopped: the same command resumes it", err, name)
}

var plainWord = regexp.MustCompile(`^[\w./:@-]+$`)

// shellWord makes a name safe to paste as part of a suggested command.
func shellWord(name string) string {
	if plainWord.MatchString(name) {
		return name
	}
	return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
}

// Job prints the status of a job, with the identification of its last commit.
func (s *Session) Job(ctx context.Context, name string) error {
	ctx, err := s.connect(ctx)
	if err != nil {
		return err
	}
	status, err := s.client.JobStatus(ctx, name)
	if err != nil {
		return err
	}
	if s.options.JSON {
		s.out.JSON(status)
	} else {
		s.out.Job(status)
	}
	return s.written()
}
