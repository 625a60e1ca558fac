package protocol

import (
	"errors"
	"time"
)

// JobOptions are the options of a job: a named, restartable run of transactions
// by one program.
type JobOptions struct {
	// Lease is how long the job may go without a keep-alive before its run is ended. Zero means DefaultLease.
	Lease Duration `json:"lease,omitempty"`
	// OnEnd applies to the job's transactions that are in doubt when it ends.
	OnEnd OnEnd `json:"on_end,omitempty"`
	// Notify is where the identification of the last commit is written when the job ends abnormally or with
	// uncommitted work. The zero value writes nothing.
	Notify NotifyObject `json:"notify,omitzero"`
}

// DefaultLease is the lease of a job that names none.
const DefaultLease = 10 * time.Second

// NotifyObject is the destination of a job's notification: a KV key, a subject or a file. At most one may be set.
type NotifyObject struct {
	// Bucket and Key name a JetStream KV entry. The bucket must exist.
	Bucket string `json:"bucket,omitempty"`
	Key    string `json:"key,omitempty"`
	// Subject is a NATS subject on which one message is published.
	Subject string `json:"subject,omitempty"`
	// File is the name of a file in the coordinator's notify folder, to which a line
	// of JSON is appended.
	File string `json:"file,omitempty"`
}

// Validate checks the values of the options. Its error matches [ErrInvalid].
func (o JobOptions) Validate() error {
	if err := o.OnEnd.Validate(); err != nil {
		return err
	}
	n := o.Notify
	kinds := 0
	for _, name := range []string{n.Bucket, n.Subject, n.File} {
		if name != "" {
			kinds++
		}
	}
	if kinds > 1 || (n.Bucket == "") != (n.Key == "") {
		return invalid(errors.New("a notify object is one of these: a bucket with a key, a subject, a file"))
	}
	return invalid(errors.Join(
		checkDuration("lease", o.Lease),
		checkText("the notify object's name", n.Bucket+n.Key+n.Subject+n.File, MaxIDBytes),
	))
}

// JobRun ties a request to one run of a job.
type JobRun struct {
	Name string `json:"name"`
	// Run is a UUIDv7. Later runs of a name sort after earlier ones.
	Run   string `json:"run,omitempty"`
	OnEnd OnEnd  `json:"on_end,omitempty"`
	Place
}

// Place is the position of a transaction among those of its job. It defines which commit is the last when several
// transactions run at once.
type Place struct {
	// Number grows from one transaction to the next, also across runs.
	Number uint64 `json:"number,omitempty"`
	// Settled says that every transaction up to this number has its outcome.
	Settled uint64 `json:"settled,omitempty"`
}

// JobCommit is one successful commit of a job.
type JobCommit struct {
	Place
	ID       string `json:"id"`
	CommitID string `json:"commit_id,omitempty"`
}

// MaxJobs bounds the number of job names that a shard stores. A name is never deleted, because it is needed to
// fence old runs.
const MaxJobs = 100_000

// MaxJobWindow bounds Place.Number minus Place.Settled: how far a job may run ahead of its oldest transaction
// without an outcome.
const MaxJobWindow = 1024

// JobRequest has the arguments of the job verbs.
type JobRequest struct {
	Options JobOptions `json:"options,omitzero"`
	// Probe is a subject on which this run answers for as long as it lives.
	Probe string `json:"probe,omitempty"`
	// Replace names a run whose probe had no responder. The coordinator ends that run abnormally at once.
	Replace string `json:"replace,omitempty"`
	// Abnormal says that the run ends abnormally, and Notify that its notify object must be written.
	Abnormal bool `json:"abnormal,omitempty"`
	Notify   bool `json:"notify,omitempty"`
	// Fence, in a [VerbJobCommits], also ends the run on the shard that receives the request.
	Fence    bool        `json:"fence,omitempty"`
	Progress JobProgress `json:"progress,omitzero"`
}

// JobProgress is how far a job has come.
type JobProgress struct {
	// Last is the commit with the highest number. It is zero before the first.
	Last JobCommit `json:"last,omitzero"`
	// Settled is the highest Place.Settled of any commit. Ahead lists the committed numbers above Settled, in
	// ascending order.
	Settled uint64   `json:"settled,omitempty"`
	Ahead   []uint64 `json:"ahead,omitempty"`
}

// JobStatus describes the latest run of a job.
type JobStatus struct {
	Name string `json:"name"`
	Run  string `json:"run"`
	// Origin is the first run since the job was made or forgotten.
	Origin string   `json:"origin"`
	State  JobState `json:"state"`
	// Granted says that the run is the one that this request opened.
	Granted bool   `json:"granted,omitempty"`
	Probe   string `json:"probe,omitempty"`
	// Abnormal says that the latest run to end was aborted, or lost its lease.
	Abnormal bool `json:"abnormal,omitempty"`
	// Progress covers the runs that have ended.
	Progress JobProgress `json:"progress,omitzero"`
}

// JobState is the state of a job's latest run.
type JobState string

// The values of [JobState].
const (
	JobRunning JobState = "running"
	// JobEnding waits for the run's transactions.
	JobEnding JobState = "ending"
	JobEnded  JobState = "ended"
)
