package engine

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// JobState is the journalled part of a job. The shard that the job's name hashes
// to is its home, and holds its lease. Its transactions hash by their own ids, so
// every shard keeps the fence and the commits that it has seen.
type JobState struct {
	Name string `json:"name"`

	// Fenced is the latest run that may commit no more on this shard.
	Fenced string `json:"fenced,omitempty"`
	// Seen is the progress that the run SeenRun has made on this shard.
	SeenRun string               `json:"seen_run,omitempty"`
	Seen    protocol.JobProgress `json:"seen,omitzero"`

	// The rest is kept at home only.
	Run      string               `json:"run,omitempty"`
	Origin   string               `json:"origin,omitempty"`
	State    protocol.JobState    `json:"state,omitempty"`
	Owner    string               `json:"owner,omitempty"`
	Probe    string               `json:"probe,omitempty"`
	Options  protocol.JobOptions  `json:"options,omitzero"`
	Abnormal bool                 `json:"abnormal,omitempty"`
	Notify   bool                 `json:"notify,omitempty"`
	Progress protocol.JobProgress `json:"progress,omitzero"`
}

// Job is a job as one shard knows it.
type Job struct {
	JobState
	timer
	gate gate
	live map[string]*Tx
	// sagas has the run of each saga that is going on.
	sagas   map[string]string
	waiters waiters
}

func (j *Job) entry() *Entry {
	state := j.JobState
	return &Entry{Kind: EntryJob, Job: &state}
}

func (j *Job) wake(e *Engine) { e.startEnding(j, true, true) }

func (j *Job) lease() time.Duration {
	return cmp.Or(time.Duration(j.Options.Lease), protocol.DefaultLease)
}

func (j *Job) status() *protocol.JobStatus {
	return &protocol.JobStatus{
		Name: j.Name, Run: j.Run, Origin: j.Origin, State: j.State, Probe: j.Probe, Abnormal: j.Abnormal, Progress: j.Progress,
	}
}

func (e *Engine) job(name string) *Job {
	j := e.jobs[name]
	if j == nil {
		j = &Job{JobState: JobState{Name: name}, live: map[string]*Tx{}, sagas: map[string]string{}}
		e.jobs[name] = j
	}
	return j
}

func (e *Engine) jobOf(t *Tx) *Job {
	if t.Job == nil {
		return nil
	}
	return e.job(t.Job.Name)
}

// recoverJob gives a job that was running a whole lease in which to come back.
func (e *Engine) recoverJob(j *Job) {
	switch j.State {
	case protocol.JobRunning:
		e.timers.set(j, e.now.Add(j.lease()+e.config.LinkTimeout))
	case protocol.JobEnding:
		e.closeJob(j)
	}
}

func inJob(handle func(*Engine, *Job, caller) error) func(*Engine, caller) error {
	return func(e *Engine, c caller) error {
		if err := checkRun(c.Job); err != nil {
			return err
		}
		if c.JobOp == nil {
			c.JobOp = &protocol.JobRequest{}
		}
		j := e.jobs[c.Job.Name]
		if c.Verb != protocol.VerbJobOpen && c.Verb != protocol.VerbJobCommits && (j == nil || j.Run == "") {
			return protocol.Errorf(protocol.CodeNotFound, "", "there is no job %q", c.Job.Name)
		}
		if c.Verb == protocol.VerbJobOpen {
			if err := cmp.Or(c.JobOp.Options.Validate(), e.admitJob(c.Job.Name)); err != nil {
				return err
			}
		}
		return handle(e, e.job(c.Job.Name), c)
	}
}

func checkRun(run *protocol.JobRun) error {
	if run == nil || run.Name == "" || len(run.Name) > protocol.MaxIDBytes || len(run.Run) > protocol.MaxNameBytes {
		return fmt.Errorf("a job needs a name of 1 to %d bytes", protocol.MaxIDBytes)
	}
	return run.OnEnd.Validate()
}

func checkPlace(run *protocol.JobRun) error {
	if run != nil && (run.Settled > run.Number || run.Number-run.Settled > protocol.MaxJobWindow) {
		return fmt.Errorf("a job's transaction is at most %d places ahead of those that are settled", protocol.MaxJobWindow)
	}
	return nil
}

func jobEnded(name string) error {
	return protocol.Errorf(protocol.CodeJobEnded, "", "this run of job %q has ended: open the job again to go on after its last commit", name)
}

// checkJob is the fence: a run that has ended starts nothing more.
func (e *Engine) checkJob(run *protocol.JobRun) error {
	if run == nil {
		return nil
	}
	if err := cmp.Or(checkRun(run), checkPlace(run)); err != nil {
		return err
	}
	if e.isFenced(run) {
		return jobEnded(run.Name)
	}
	return e.admitJob(run.Name)
}

func (e *Engine) admitJob(name string) error {
	if e.jobs[name] == nil && len(e.jobs) >= protocol.MaxJobs {
		return fmt.Errorf("shard %d knows %d jobs, which is its limit: forget one, and use its name again", e.config.Shard, len(e.jobs))
	}
	return nil
}

func (e *Engine) isFenced(run *protocol.JobRun) bool {
	return run != nil && e.jobs[run.Name] != nil && run.Run <= e.jobs[run.Name].Fenced
}

// applyJobEnd is the end-of-job table, for a transaction without a decision.
func (e *Engine) applyJobEnd(t *Tx) {
	if !e.isFenced(t.Job) || (t.Managed && t.Idle) {
		return
	}
	forced := protocol.Forced{By: fmt.Sprintf("on_end of job %q", t.Job.Name), At: e.now, Ending: protocol.Implicit}
	switch {
	case !t.State.InDoubt():
		if !t.recovered {
			t.Ending = ""
			e.endOpen(t, &protocol.Reason{Code: protocol.ReasonJobEnded, Message: fmt.Sprintf("job %q ended", t.Job.Name)})
		}
	case t.Job.OnEnd == protocol.OnEndCommit:
		forced.Outcome = protocol.Committed
		e.forceDecision(t, forced)
	case t.Job.OnEnd == protocol.OnEndRollback:
		forced.Outcome = protocol.RolledBack
		e.forceDecision(t, forced)
	default:
		t.lastAgent().asked = true
		t.repeatable, t.Ending = false, protocol.Explicit
	}
}

// endedWithJob finds the attempt that a repeated submit started, if the end of its job has rolled
// that back. The id is free again, and the caller is still owed the outcome.
func (e *Engine) endedWithJob(c caller) *Tx {
	if c.Ref == "" || !e.isFenced(c.Job) {
		return nil
	}
	for _, t := range e.jobs[c.Job.Name].live {
		if slices.ContainsFunc(t.waiters, func(w caller) bool { return w.Verb == c.Verb && w.Ref == c.Ref }) {
			return t
		}
	}
	return nil
}

// countJobCommit derives the job's progress from the entry that holds the
// decision, so that the two are stored atomically.
func (e *Engine) countJobCommit(t *Tx) {
	if t.Job != nil && t.Decision == protocol.Committed && !t.Managed {
		e.countCommit(t.Job, t.ID, t.Options.CommitID)
	}
}

func (e *Engine) countCommit(run *protocol.JobRun, id, identification string) {
	j := e.job(run.Name)
	if run.Run < j.SeenRun {
		return
	}
	if run.Run != j.SeenRun {
		j.SeenRun, j.Seen = run.Run, protocol.JobProgress{}
	}
	j.Seen = MergeProgress(j.Seen, protocol.JobProgress{
		Last:    protocol.JobCommit{Place: run.Place, ID: id, CommitID: identification},
		Settled: run.Settled, Ahead: []uint64{run.Number},
	})
}

// MergeProgress gives the progress of two sets of commits together.
func MergeProgress(a, b protocol.JobProgress) protocol.JobProgress {
	if b.Last.ID != "" && b.Last.Number >= a.Last.Number {
		a.Last = b.Last
	}
	a.Settled = max(a.Settled, b.Settled)
	a.Ahead = slices.DeleteFunc(slices.Concat(a.Ahead, b.Ahead), func(number uint64) bool { return number <= a.Settled })
	slices.Sort(a.Ahead)
	a.Ahead = slices.Compact(a.Ahead)
	return a
}

func (e *Engine) openJob(j *Job, c caller) error {
	if j.State == protocol.JobRunning && j.Run == c.JobOp.Replace {
		e.startEnding(j, true, true)
	}
	if j.State == protocol.JobEnding {
		j.waiters.add(c)
		return nil
	}
	if j.State != protocol.JobRunning {
		if err := e.admitAny(""); err != nil {
			return err
		}
		j.Run, j.State, j.Owner = e.names.next(e.now), protocol.JobRunning, clip(c.Ref)
		j.Origin, j.Probe, j.Options, j.Notify = cmp.Or(j.Origin, j.Run), clip(c.JobOp.Probe), c.JobOp.Options, false
		j.gate = e.write(j.entry())
		e.timers.set(j, e.now.Add(j.lease()))
	}
	status := j.status()
	status.Granted = j.Owner == c.Ref
	e.respond(j.gate, c, protocol.Response{Job: status})
	return nil
}

func (j *Job) checkRunning(c caller) error {
	if j.State != protocol.JobRunning || j.Run != c.Job.Run {
		return jobEnded(j.Name)
	}
	return nil
}

func (e *Engine) keepJobAlive(j *Job, c caller) error {
	if err := j.checkRunning(c); err != nil {
		return err
	}
	e.timers.set(j, e.now.Add(j.lease()))
	e.respond(0, c, protocol.Response{})
	return nil
}

func (e *Engine) jobStatus(j *Job, c caller) error {
	e.respond(j.gate, c, protocol.Response{Job: j.status()})
	return nil
}

func (e *Engine) notifyJob(j *Job, c caller) error {
	if err := j.checkRunning(c); err != nil {
		return err
	}
	e.emit(e.barrier(), &CloseJob{Run: protocol.JobRun{Name: j.Name, Run: j.Run}, Notify: j.Options.Notify, To: c.reply})
	return nil
}

func (e *Engine) endJob(j *Job, c caller) error {
	if j.checkRunning(c) == nil {
		e.startEnding(j, c.JobOp.Abnormal, c.JobOp.Notify || c.JobOp.Abnormal)
	}
	if j.State == protocol.JobEnding && j.Run == c.Job.Run {
		j.waiters.add(c)
		return nil
	}
	return e.jobStatus(j, c)
}

func (e *Engine) startEnding(j *Job, abnormal, notify bool) {
	j.State, j.Abnormal, j.Notify = protocol.JobEnding, abnormal, notify
	e.timers.set(j, time.Time{})
	j.gate = e.write(j.entry())
	e.closeJob(j)
}

func (e *Engine) closeJob(j *Job) {
	effect := &CloseJob{Run: protocol.JobRun{Name: j.Name, Run: j.Run}}
	if j.Notify {
		effect.Notify = j.Options.Notify
	}
	e.emit(j.gate, effect)
}

// jobCommits answers with a run's progress on this shard, once none of its
// transactions here can change it.
func (e *Engine) jobCommits(j *Job, c caller) error {
	if j.Run > c.Job.Run || (j.Run == c.Job.Run && j.State == protocol.JobEnded) {
		return jobEnded(j.Name)
	}
	if c.JobOp.Fence && j.Fenced < c.Job.Run {
		j.Fenced = c.Job.Run
		j.gate = e.write(j.entry())
		for _, attempt := range slices.Sorted(maps.Keys(j.live)) {
			if t := j.live[attempt]; t != nil {
				e.advance(t)
			}
		}
	}
	j.waiters.add(c)
	e.answerJobWaiters(j)
	return nil
}

func (e *Engine) answerJobWaiters(j *Job) {
	j.waiters = slices.DeleteFunc(j.waiters, func(c caller) bool {
		if c.Verb != protocol.VerbJobCommits || e.holdsUpJob(j, c) {
			return false
		}
		status := &protocol.JobStatus{Name: j.Name, Run: c.Job.Run}
		if j.SeenRun == c.Job.Run {
			status.Progress = j.Seen
		}
		e.respond(e.barrier(), c, protocol.Response{Job: status})
		return true
	})
}

func (e *Engine) holdsUpJob(j *Job, c caller) bool {
	// A saga outlives its job, and whether it completes is part of the run's progress.
	held := c.JobOp.Fence && slices.Contains(slices.Collect(maps.Values(j.sagas)), c.Job.Run)
	for _, attempt := range slices.Sorted(maps.Keys(j.live)) {
		switch t := j.live[attempt]; {
		case t.Job.Run != c.Job.Run || (t.Managed && t.Idle):
		case !c.JobOp.Fence:
			held = held || t.State.InDoubt()
		case t.Decision == "":
			held = true
		case !e.released(t, t, t.Decision == protocol.RolledBack && t.Forced == nil):
			// A rollback needs no acknowledgement for the next run to be right.
			held = true
			if !t.agenda.next.IsZero() && (t.slot == 0 || t.agenda.next.Before(t.at)) {
				e.timers.set(t, t.agenda.next)
			}
		}
	}
	return held
}

func (e *Engine) jobDone(j *Job, c caller) error {
	if j.State == protocol.JobEnding && j.Run == c.Job.Run {
		j.State, j.Progress = protocol.JobEnded, MergeProgress(j.Progress, c.JobOp.Progress)
		j.gate = e.write(j.entry())
		waiting := j.waiters
		j.waiters = nil
		for _, w := range waiting {
			e.Request(e.now, w.Request, w.reply)
		}
	}
	return e.jobStatus(j, c)
}

func (e *Engine) forgetJob(j *Job, c caller) error {
	if j.State != protocol.JobEnded {
		return protocol.Errorf(protocol.CodeJobRunning, "", "job %q is %s: only a job that has ended can be forgotten", j.Name, j.State)
	}
	j.Origin, j.Abnormal, j.Progress = "", false, protocol.JobProgress{}
	j.gate = e.write(j.entry())
	return e.jobStatus(j, c)
}
