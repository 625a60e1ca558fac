package job

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Member is a transaction or a saga of a run.
type Member interface {
	// HoldsUp reports whether the member may still change the run's progress. The parameter fenced says that the
	// run is ending.
	HoldsUp(fenced bool) bool
	// WakeSoon schedules the member to check whether its run has been fenced.
	WakeSoon()
}

type member struct {
	Member
	run string
}

// Join adds a member. Like the methods below, it does nothing for work without a job, whose run is nil.
func (m *Machine) Join(run *protocol.JobRun, attempt string, joining Member) {
	if run != nil {
		m.job(run.Name).members[attempt] = member{joining, run.Run}
	}
}

// Leave removes a member.
func (m *Machine) Leave(run *protocol.JobRun, attempt string) {
	if run != nil {
		delete(m.job(run.Name).members, attempt)
		m.Review(run)
	}
}

// Review schedules a check of whether the run's members still hold up the report of its commits.
func (m *Machine) Review(run *protocol.JobRun) {
	if run != nil && len(m.job(run.Name).waiters) > 0 {
		m.job(run.Name).review.WakeSoon()
	}
}

// Members lists the attempts of a job's members, in order.
func (m *Machine) Members(run *protocol.JobRun) []string { return m.job(run.Name).attempts() }

func (j *Job) attempts() []string { return slices.Sorted(maps.Keys(j.members)) }

// Check returns an error if the run may not start a transaction. It enforces the fence: a run that has ended
// starts nothing more.
func (m *Machine) Check(run *protocol.JobRun) error {
	if run == nil {
		return nil
	}
	if err := cmp.Or(checkRun(run), CheckPlace(run)); err != nil {
		return err
	}
	if m.IsFenced(run) {
		return jobEnded(run.Name)
	}
	return m.admitJob(run.Name)
}

func (m *Machine) admitJob(name string) error {
	if m.jobs[name] == nil && len(m.jobs) >= protocol.MaxJobs {
		return fmt.Errorf("shard %d knows %d jobs, which is its limit: forget one, and use its name again", m.k.Config.Shard, len(m.jobs))
	}
	return nil
}

// IsFenced reports whether the run has ended, as far as this shard knows.
func (m *Machine) IsFenced(run *protocol.JobRun) bool {
	return run != nil && m.jobs[run.Name] != nil && run.Run <= m.jobs[run.Name].Fenced
}

func checkRun(run *protocol.JobRun) error {
	if run == nil || run.Name == "" || len(run.Name) > protocol.MaxIDBytes || len(run.Run) > protocol.MaxNameBytes {
		return fmt.Errorf("a job needs a name of 1 to %d bytes", protocol.MaxIDBytes)
	}
	return run.OnEnd.Validate()
}

// CheckPlace returns an error if a transaction's number is below its run's settled number, or too far above it.
func CheckPlace(run *protocol.JobRun) error {
	if run != nil && (run.Settled > run.Number || run.Number-run.Settled > protocol.MaxJobWindow) {
		return fmt.Errorf("a job's transaction is at most %d places ahead of those that are settled", protocol.MaxJobWindow)
	}
	return nil
}

func jobEnded(name string) error {
	return protocol.Errorf(protocol.CodeJobEnded, "",
		"this run of job %q has ended: open the job again to go on after its last commit", name)
}

// CountCommit adds a commit to the progress of a run. Progress is derived from the entry that holds the decision,
// so the two become durable together.
func (m *Machine) CountCommit(run *protocol.JobRun, id, identification string) {
	j := m.job(run.Name)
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

// MergeProgress returns the combined progress of two sets of commits.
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
