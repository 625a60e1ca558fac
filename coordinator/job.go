package coordinator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// JobConfig has the settings of a [Job]. The zero value is ready to use.
type JobConfig struct {
	protocol.JobOptions
	// Options are the defaults for any options that the job's transactions leave unset.
	Options protocol.Options
	// ResourceTimeout bounds each call of an attached resource. Zero means 30 s.
	ResourceTimeout time.Duration
}

// Job is one run of a named, restartable series of transactions. One run of a name is alive at
// a time, and a run that has ended can commit no more. It is safe for concurrent use.
//
// A run ends normally with [Job.Close] or [Job.End], and abnormally with [Job.Abort] or when its
// process dies. Either way its open transactions roll back, and those in doubt are resolved as
// JobOptions.OnEnd says. A run outlives a restart of the coordinator.
type Job struct {
	client *Client
	config JobConfig
	shard  int
	status protocol.JobStatus
	probe  *nats.Subscription
	// alive is cancelled when the run ends, and its cause says why.
	alive context.Context //nolint:containedctx // It is the run's life, not a call's.
	stop  context.CancelCauseFunc

	mu sync.Mutex
	// number is the latest Place.Number that was assigned, and unsettled holds the numbers that have no outcome
	// yet.
	number    uint64
	unsettled map[uint64]bool
	open      map[*Conversation]bool
	attached  attachments
	ending    bool
}

// OpenJob starts a run of the job. If an earlier run has died, OpenJob ends that run first. If an earlier run is
// still alive, the error is [protocol.ErrJobRunning].
func (c *Client) OpenJob(ctx context.Context, name string, config JobConfig) (*Job, error) {
	if err := errors.Join(config.Validate(), config.Options.Validate()); err != nil {
		return nil, err
	}
	shard, err := c.shardOf(ctx, name)
	if err != nil {
		return nil, err
	}
	j := &Job{client: c, config: config, shard: shard, unsettled: map[uint64]bool{}, open: map[*Conversation]bool{}}
	j.attached.timeout = cmp.Or(config.ResourceTimeout, 30*time.Second)
	probe := c.newProbe()
	if j.probe, err = c.conn.Subscribe(probe, func(msg *nats.Msg) { _ = msg.Respond([]byte("alive")) }); err != nil {
		return nil, fmt.Errorf("job %q: %w", name, err)
	}
	request := &protocol.Request{
		Verb: protocol.VerbJobOpen, Ref: c.caller.Ref(), Job: &protocol.JobRun{Name: name},
		JobOp: &protocol.JobRequest{Options: config.JobOptions, Probe: probe},
	}
	if err := j.acquire(ctx, request); err != nil {
		_ = j.probe.Unsubscribe()
		return nil, err
	}
	j.number = j.status.Progress.Last.Number
	j.alive, j.stop = context.WithCancelCause(context.WithoutCancel(ctx))
	go j.keepAlive()
	return j, nil
}

// acquire repeats the open request until the run is granted. An earlier run whose connection is gone is replaced
// at once. A run that is connected but silent may only be paused, so its lease has to expire first.
func (j *Job) acquire(ctx context.Context, request *protocol.Request) error {
	for {
		status, err := jobStatusOf(j.client.caller.Call(ctx, j.shard, request))
		j.status = status
		if err != nil || status.Granted {
			return err
		}
		probing, cancel := context.WithTimeout(ctx, time.Second)
		if strings.HasPrefix(status.Probe, j.client.namespace.Probe("")) {
			err = j.client.probe(probing, status.Probe)
		}
		cancel()
		if err == nil {
			return protocol.Errorf(protocol.CodeJobRunning, "",
				"job %q is running in another process: wait for it to end, or stop it", status.Name)
		}
		if errors.Is(err, nats.ErrNoResponders) {
			request.JobOp.Replace = status.Run
		}
	}
}

func (c *Client) newProbe() string { return c.namespace.Probe(strings.ReplaceAll(newID(), "-", "")) }

// probe asks whether a run is alive. It receives the answer on another probe subject, not in an inbox. To answer
// into any inbox, a run would need NATS's allow_responses permission, with which it could publish anywhere.
func (c *Client) probe(ctx context.Context, subject string) error {
	answers, err := c.conn.SubscribeSync(c.newProbe())
	if err != nil {
		return err
	}
	defer func() { _ = answers.Unsubscribe() }()
	if err := c.conn.PublishRequest(subject, answers.Subject, nil); err != nil {
		return err
	}
	_, err = answers.NextMsgWithContext(ctx)
	return err
}

func jobStatusOf(response *protocol.Response, err error) (protocol.JobStatus, error) {
	if err != nil {
		return protocol.JobStatus{}, err
	}
	if response.Job == nil {
		return protocol.JobStatus{}, errIncomplete
	}
	return *response.Job, nil
}

// JobStatus describes a job without opening it. Its progress covers the runs that have ended.
func (c *Client) JobStatus(ctx context.Context, name string) (protocol.JobStatus, error) {
	return jobStatusOf(c.caller.CallFor(ctx, name, &protocol.Request{Verb: protocol.VerbJobStatus, Job: &protocol.JobRun{Name: name}}))
}

func (j *Job) keepAlive() {
	every := cmp.Or(time.Duration(j.config.Lease), protocol.DefaultLease) / 5
	ticker := time.NewTicker(max(every, time.Millisecond))
	defer ticker.Stop()
	defer func() { _ = j.probe.Unsubscribe() }()
	for {
		select {
		case <-ticker.C:
			ctx, cancel := context.WithTimeout(j.alive, every)
			_, err := j.client.caller.Call(ctx, j.shard, &protocol.Request{Verb: protocol.VerbJobKeepAlive, Job: j.run()})
			cancel()
			if errors.Is(err, protocol.ErrJobEnded) {
				j.stop(err)
			}
		case <-j.client.caller.Closed():
			j.stop(j.ended())
		case <-j.alive.Done():
			return
		}
	}
}

func (j *Job) ended() error {
	return protocol.Errorf(protocol.CodeJobEnded, "", "this run of job %q has ended", j.status.Name)
}

// Done returns a channel that is closed when the run has ended for any reason, including the loss of its lease.
func (j *Job) Done() <-chan struct{} { return j.alive.Done() }

// Status describes the job as it was when this run began. Progress.Last.CommitID is the
// identification of the last successful commit: the place to restart from.
func (j *Job) Status() protocol.JobStatus { return j.status }

func (j *Job) run() *protocol.JobRun {
	return &protocol.JobRun{Name: j.status.Name, Run: j.status.Run, OnEnd: j.config.OnEnd}
}

// place assigns the next place among the job's commits. It also returns a function to call once the outcome is
// known.
func (j *Job) place() (*protocol.JobRun, func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.number++
	run, number := j.run(), j.number
	j.unsettled[number] = true
	run.Number = number
	// These numbers only order commits, so Settled may pass a transaction that lags far behind.
	run.Settled = max(slices.Min(slices.Collect(maps.Keys(j.unsettled)))-1, number-min(number, protocol.MaxJobWindow))
	return run, func() {
		j.mu.Lock()
		defer j.mu.Unlock()
		delete(j.unsettled, number)
	}
}

func (j *Job) withDefaults(options protocol.Options) protocol.Options {
	defaults := j.config.Options
	options.Timeout = cmp.Or(options.Timeout, defaults.Timeout)
	options.WaitForOutcome = cmp.Or(options.WaitForOutcome, defaults.WaitForOutcome)
	options.LastAgent = cmp.Or(options.LastAgent, defaults.LastAgent)
	options.Labels = cmp.Or(options.Labels, defaults.Labels)
	options.BothWaves = options.BothWaves || defaults.BothWaves
	options.AcceptReliable = options.AcceptReliable || defaults.AcceptReliable
	return options
}

// Submit is [Client.Submit] in the job.
func (j *Job) Submit(ctx context.Context, tx protocol.Transaction) (protocol.Result, error) {
	run, settle := j.place()
	defer settle()
	return j.SubmitAt(ctx, tx, run.Place)
}

// SubmitAt is [Job.Submit] for a program that numbers its own work, such as by row, and runs several transactions
// at once. The next run's Status then tells exactly which numbers are done. A run must use either SubmitAt or the
// methods that assign numbers themselves, not both.
func (j *Job) SubmitAt(ctx context.Context, tx protocol.Transaction, place protocol.Place) (protocol.Result, error) {
	named := tx.ID != ""
	tx.ID = cmp.Or(tx.ID, newID())
	tx.Options = j.withDefaults(tx.Options)
	run := j.run()
	run.Place = place
	leave, open := j.attached.enter()
	if !open {
		// The attached resources are gone, so the transaction must not commit.
		return rollBackIfJobEnded(protocol.Result{ID: tx.ID}, j.ended())
	}
	defer leave()
	began := j.client.caller.NowMillis()
	if named && len(j.attached.list()) > 0 {
		// An id that has run before returns its first result, so the attached resources do not vote.
		if _, err := j.client.Lookup(ctx, tx.ID); err == nil {
			defer j.settleAttached(ctx, protocol.Result{ID: tx.ID, Outcome: protocol.RolledBack}, began)
			return j.client.submit(ctx, &protocol.Request{Transaction: &tx, Job: run}, nil)
		} else if !errors.Is(err, protocol.ErrNotFound) {
			return protocol.Result{ID: tx.ID}, err
		}
	}
	if err := j.prepareAttached(ctx, tx.ID); err != nil {
		result := protocol.Result{
			ID: tx.ID, Outcome: protocol.RolledBack,
			Reason: &protocol.Reason{Code: protocol.ReasonRefused, Message: err.Error()},
		}
		j.settleAttached(ctx, result, began)
		return result, result.Err()
	}
	result, err := j.client.submit(ctx, &protocol.Request{Transaction: &tx, Job: run}, nil)
	j.settleAttached(ctx, result, began)
	return result, err
}

// rollBackIfJobEnded reports a submit as rolled back if it was refused because its run has ended: the id has no
// result, and this run can no longer give it one.
func rollBackIfJobEnded(result protocol.Result, err error) (protocol.Result, error) {
	if ended, ok := errors.AsType[*protocol.Error](err); ok && ended.Code == protocol.CodeJobEnded {
		result.Outcome = protocol.RolledBack
		result.Ending = protocol.Implicit
		result.Reason = &protocol.Reason{Code: protocol.ReasonJobEnded}
		ended.Cause = protocol.ErrRolledBack
	}
	return result, err
}

// Begin is [Client.Begin] in the job.
func (j *Job) Begin(ctx context.Context, id string, options protocol.Options) (*Conversation, error) {
	return rejectEnded(j.begin(ctx, id, options))
}

func (j *Job) begin(ctx context.Context, id string, options protocol.Options) (*Conversation, error) {
	tx := &protocol.Transaction{ID: id, Options: j.withDefaults(options)}
	return j.client.begin(ctx, &protocol.Request{Transaction: tx, Job: j.run()}, j)
}

// Do is [Client.Do] in the job. If the block rolls back, the notify object is written.
func (j *Job) Do(ctx context.Context, id string, block Block) (protocol.Result, error) {
	v, err := j.begin(ctx, id, protocol.Options{})
	if err != nil {
		return protocol.Result{ID: id}, err
	}
	return v.do(ctx, block)
}

// Manager is [Client.Manager] in the job.
func (j *Job) Manager() Manager { return Manager{client: j.client, job: j} }

func (j *Job) track(v *Conversation) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.open[v] = true
}

func (j *Job) untrack(v *Conversation) {
	j.mu.Lock()
	defer j.mu.Unlock()
	delete(j.open, v)
}

func (j *Job) notify(ctx context.Context) error {
	if j.config.Notify == (protocol.NotifyObject{}) {
		return nil
	}
	ctx, cancel := cleanupContext(ctx)
	defer cancel()
	_, err := j.client.caller.Call(ctx, j.shard, &protocol.Request{Verb: protocol.VerbJobNotify, Job: j.run()})
	return err
}
