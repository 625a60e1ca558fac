// Package job is the state machine of jobs: named series of transactions that can be restarted after their last
// commit. Each start of a job is a run.
//
//	(none) or ended --open--> running --end, or the lease runs out--> ending --done--> ended
//
// The shard that the name hashes to is the job's home, and holds those states. Each change of state is journalled
// before it is answered. While a job is ending, the driver asks every shard for the run's commits. Each shard then
// journals a fence, after which the run can start nothing more there. The driver then writes the notify object,
// and sends done.
//
// Transactions and sagas join a job as members. This package knows them only through [Member].
package job

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Machine has the jobs that one shard knows.
type Machine struct {
	k    *kernel.Kernel
	jobs map[string]*Job
}

// New makes a machine without jobs.
func New(k *kernel.Kernel) *Machine { return &Machine{k: k, jobs: map[string]*Job{}} }

// Job is a job in memory.
type Job struct {
	format.Job
	k    *kernel.Kernel
	gate kernel.Gate
	// timer fires when the lease ends. review checks whether the callers who asked for the run's commits can be
	// answered.
	timer, review kernel.Timer
	leaseEnds     time.Time
	// members holds the job's unfinished transactions and sagas, by attempt.
	members map[string]member
	waiters kernel.Waiters
}

func (m *Machine) job(name string) *Job {
	j := m.jobs[name]
	if j == nil {
		j = &Job{Job: format.Job{Name: name}, k: m.k, members: map[string]member{}}
		j.timer, j.review = m.k.NewTimer(j.checkLease), m.k.NewTimer(j.reportCommits)
		m.jobs[name] = j
	}
	return j
}

// Replay applies a stored job.
func (m *Machine) Replay(stored *format.Job) {
	m.job(stored.Name).Job = *stored
	m.k.Replayed(stored.Run)
}

// Recover resumes the jobs of an earlier owner.
func (m *Machine) Recover() {
	for _, name := range slices.Sorted(maps.Keys(m.jobs)) {
		m.jobs[name].recover()
	}
}

// Entry returns a journal entry with the whole state of a job.
func (m *Machine) Entry(name string) *format.Entry { return m.job(name).entry() }

// recover resumes the job after a takeover. A running job gets a whole new lease in which to reconnect.
func (j *Job) recover() {
	switch j.State {
	case protocol.JobRunning:
		j.renew(j.k.Config.LinkTimeout)
	case protocol.JobEnding:
		j.close()
	}
}

func (j *Job) entry() *format.Entry {
	state := j.Job
	return &format.Entry{Kind: format.EntryJob, Job: &state}
}

func (j *Job) lease() time.Duration {
	return cmp.Or(time.Duration(j.Options.Lease), protocol.DefaultLease)
}

func (j *Job) renew(extra time.Duration) {
	j.leaseEnds = j.k.Now.Add(j.lease() + extra)
	j.timer.Set(j.leaseEnds)
}

func (j *Job) checkLease() {
	if j.timer.ReachedOrWake(j.k.LeaseEnds(j.leaseEnds, j.lease())) {
		j.startEnding(true, true)
	}
}

func (j *Job) status() *protocol.JobStatus {
	return &protocol.JobStatus{
		Name: j.Name, Run: j.Run, Origin: j.Origin, State: j.State, Probe: j.Probe, Abnormal: j.Abnormal, Progress: j.Progress,
	}
}
