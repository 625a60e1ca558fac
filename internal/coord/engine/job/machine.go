// Package job is the machine of jobs: named series of transactions that can be started again after
// their last commit. Each start of a job is a run.
//
//	(none) or ended --open--> running --end, or the lease runs out--> ending --done--> ended
//
// The shard that the name hashes to is the job's home, and has those states. Each change of them is
// journalled before it is answered. While a job is ending, the driver asks every shard for the run's
// commits. That journals a fence there, behind which the run starts nothing more. The driver then writes
// the notify object, and sends done.
//
// Transactions and sagas join a job as members. This package knows nothing else of them.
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
	// timer ends the lease, and review looks whether those who ask for the commits can be answered.
	timer, review kernel.Timer
	leaseEnds     time.Time
	// members has the transactions and sagas that are going on, by attempt.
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

// Recover takes up the jobs of an earlier owner.
func (m *Machine) Recover() {
	for _, name := range slices.Sorted(maps.Keys(m.jobs)) {
		m.jobs[name].recover()
	}
}

// Entry gives all that is known of a job.
func (m *Machine) Entry(name string) *format.Entry { return m.job(name).entry() }

// recover gives a job that was running a whole lease in which to come back.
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
	if j.timer.WaitedUntil(j.k.LeaseEnds(j.leaseEnds, j.lease())) {
		j.startEnding(true, true)
	}
}

func (j *Job) status() *protocol.JobStatus {
	return &protocol.JobStatus{
		Name: j.Name, Run: j.Run, Origin: j.Origin, State: j.State, Probe: j.Probe, Abnormal: j.Abnormal, Progress: j.Progress,
	}
}
