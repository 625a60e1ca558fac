package job

import (
	"cmp"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

var verbs = map[protocol.Verb]func(*Job, kernel.Caller) error{
	protocol.VerbJobOpen: (*Job).open, protocol.VerbJobKeepAlive: (*Job).keepAlive, protocol.VerbJobNotify: (*Job).notify,
	protocol.VerbJobEnd: (*Job).end, protocol.VerbJobStatus: (*Job).showTo, protocol.VerbJobCommits: (*Job).askCommits,
	protocol.VerbJobDone: (*Job).done, protocol.VerbForgetJob: (*Job).forget,
}

// Handles reports whether the verb is about a job.
func Handles(verb protocol.Verb) bool { return verbs[verb] != nil }

// Request carries out a request whose verb [Handles] accepts.
func (m *Machine) Request(c kernel.Caller) error {
	if err := checkRun(c.Job); err != nil {
		return err
	}
	if c.JobOp == nil {
		c.JobOp = &protocol.JobRequest{}
	}
	j := m.jobs[c.Job.Name]
	if c.Verb != protocol.VerbJobOpen && c.Verb != protocol.VerbJobCommits && (j == nil || j.Run == "") {
		return protocol.Errorf(protocol.CodeNotFound, "", "there is no job %q", c.Job.Name)
	}
	if c.Verb == protocol.VerbJobOpen {
		if err := cmp.Or(c.JobOp.Options.Validate(), m.admitJob(c.Job.Name)); err != nil {
			return err
		}
	}
	return verbs[c.Verb](m.job(c.Job.Name), c)
}

func (j *Job) open(c kernel.Caller) error {
	if j.State == protocol.JobRunning && j.Run == c.JobOp.Replace {
		j.startEnding(true, true)
	}
	if j.State == protocol.JobEnding {
		j.waiters.Add(c)
		return nil
	}
	if j.State != protocol.JobRunning {
		if err := j.k.Admit("", 0, 0); err != nil {
			return err
		}
		j.Run, j.State, j.Owner = j.k.NewAttempt(), protocol.JobRunning, kernel.Clip(c.Ref)
		j.Origin, j.Probe, j.Options, j.Notify = cmp.Or(j.Origin, j.Run), kernel.Clip(c.JobOp.Probe), c.JobOp.Options, false
		j.gate = j.k.Write(j.entry())
		j.renew(0)
	}
	status := j.status()
	status.Granted = j.Owner == c.Ref
	j.k.Respond(j.gate, c, protocol.Response{Job: status})
	return nil
}

func (j *Job) checkRunning(c kernel.Caller) error {
	if j.State != protocol.JobRunning || j.Run != c.Job.Run {
		return jobEnded(j.Name)
	}
	return nil
}

func (j *Job) keepAlive(c kernel.Caller) error {
	if err := j.checkRunning(c); err != nil {
		return err
	}
	j.renew(0)
	j.k.Respond(kernel.Open, c, protocol.Response{})
	return nil
}

// showTo answers the caller with the job's status, once the job's latest entry is durable.
func (j *Job) showTo(c kernel.Caller) error {
	j.k.Respond(j.gate, c, protocol.Response{Job: j.status()})
	return nil
}

func (j *Job) notify(c kernel.Caller) error {
	if err := j.checkRunning(c); err != nil {
		return err
	}
	j.k.Emit(j.k.Barrier(), &kernel.CloseJob{Run: protocol.JobRun{Name: j.Name, Run: j.Run}, Notify: j.Options.Notify, To: c.Reply})
	return nil
}

func (j *Job) end(c kernel.Caller) error {
	if j.checkRunning(c) == nil {
		j.startEnding(c.JobOp.Abnormal, c.JobOp.Notify || c.JobOp.Abnormal)
	}
	if j.State == protocol.JobEnding && j.Run == c.Job.Run {
		j.waiters.Add(c)
		return nil
	}
	return j.showTo(c)
}

func (j *Job) startEnding(abnormal, notify bool) {
	j.State, j.Abnormal, j.Notify = protocol.JobEnding, abnormal, notify
	j.timer.Stop()
	j.gate = j.k.Write(j.entry())
	j.close()
}

func (j *Job) close() {
	effect := &kernel.CloseJob{Run: protocol.JobRun{Name: j.Name, Run: j.Run}}
	if j.Notify {
		effect.Notify = j.Options.Notify
	}
	j.k.Emit(j.gate, effect)
}

// askCommits answers with a run's progress on this shard, once none of the run's transactions here can change that
// progress.
func (j *Job) askCommits(c kernel.Caller) error {
	if j.Run > c.Job.Run || (j.Run == c.Job.Run && j.State == protocol.JobEnded) {
		return jobEnded(j.Name)
	}
	if c.JobOp.Fence && j.Fenced < c.Job.Run {
		j.Fenced = c.Job.Run
		j.gate = j.k.Write(j.entry())
		for _, attempt := range j.attempts() {
			j.members[attempt].WakeSoon()
		}
	}
	j.waiters.Add(c)
	j.review.WakeSoon()
	return nil
}

func (j *Job) reportCommits() {
	j.waiters = slices.DeleteFunc(j.waiters, func(c kernel.Caller) bool {
		if c.Verb != protocol.VerbJobCommits || j.isHeldUp(c) {
			return false
		}
		status := &protocol.JobStatus{Name: j.Name, Run: c.Job.Run}
		if j.SeenRun == c.Job.Run {
			status.Progress = j.Seen
		}
		j.k.Respond(j.k.Barrier(), c, protocol.Response{Job: status})
		return true
	})
}

// isHeldUp reports whether any member of the caller's run may still change its progress. It asks every member,
// without stopping at the first, because each member sets its timer for when its answer will change.
func (j *Job) isHeldUp(c kernel.Caller) (held bool) {
	for _, attempt := range j.attempts() {
		if member := j.members[attempt]; member.run == c.Job.Run && member.HoldsUp(c.JobOp.Fence) {
			held = true
		}
	}
	return held
}

func (j *Job) done(c kernel.Caller) error {
	if j.State == protocol.JobEnding && j.Run == c.Job.Run {
		j.State, j.Progress = protocol.JobEnded, MergeProgress(j.Progress, c.JobOp.Progress)
		j.gate = j.k.Write(j.entry())
		for _, waiting := range j.waiters {
			j.k.Requeue(waiting)
		}
		j.waiters = nil
	}
	return j.showTo(c)
}

func (j *Job) forget(c kernel.Caller) error {
	if j.State != protocol.JobEnded {
		return protocol.Errorf(protocol.CodeJobRunning, "", "job %q is %s: only a job that has ended can be forgotten", j.Name, j.State)
	}
	j.Origin, j.Abnormal, j.Progress = "", false, protocol.JobProgress{}
	j.gate = j.k.Write(j.entry())
	return j.showTo(c)
}
