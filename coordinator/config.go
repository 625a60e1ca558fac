package coordinator

import (
	"cmp"
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Config has the settings of a [Service]. The zero value is ready to use.
type Config struct {
	// Namespace is the deployment that the service belongs to. Empty means subjects.Default.
	Namespace subjects.Namespace
	// JetStreamDomain names the JetStream domain that holds the streams, for a connection to a leaf node. Empty
	// means the JetStream of the connection's own server.
	JetStreamDomain string
	// Logger is slog.Default() if nil.
	Logger *slog.Logger
	// TracerProvider and MeterProvider are the global ones if nil.
	TracerProvider trace.TracerProvider
	MeterProvider  metric.MeterProvider

	// DataDir keeps the index of finished transactions. If it is empty, a temporary folder
	// is used, and each start rebuilds the index from the journal.
	DataDir string
	// NotifyDir is the folder for jobs' notify files. If it is empty, jobs cannot use a notify file.
	NotifyDir string
	// Replicas is the number of copies of each stream. Zero means one.
	Replicas int
	// Shards is the number of shards, which is fixed when the namespace is first used. Zero means the stored
	// number, or one in a new namespace.
	Shards int
	// Retention is how long a finished transaction can be looked up by its id, and so how long an id is safe to
	// submit again. Zero means 24 hours.
	Retention time.Duration

	// LinkTimeout is how long an answer may take before its link counts as failed, and
	// resync starts. Zero means 3 s.
	LinkTimeout time.Duration
	// Lease is how long an owner may be silent before a standby takes over. Zero means 2 s.
	Lease time.Duration
	// DrainTimeout is how long Run waits, once its context has ended, for transactions in
	// flight. Zero means 10 s.
	DrainTimeout time.Duration

	// HideArguments keeps the arguments of all operations out of results, including the results of transactions
	// that finished before it was set.
	HideArguments bool

	// MaxUnfinished bounds the unfinished transactions of a shard. Zero means 250,000. MaxPerAgent bounds the
	// unfinished two-phase transactions of one agent, so that an agent that is down does not use up the whole of
	// MaxUnfinished. Zero means 10,000. Work beyond either limit gets protocol.ErrBusy.
	MaxUnfinished int
	MaxPerAgent   int

	// MaxStoreBytes is how many bytes each NATS server may store. Once four fifths of this limit, the account's
	// limit or a stream's limit are used, new work gets protocol.ErrBusy, so that admitted work can finish. Zero
	// means the limit that the servers report at MonitorURLs.
	MaxStoreBytes int64
	// ServerStore returns how many bytes a NATS server in this process stores for all its accounts, and how many
	// it may store. It takes the place of a monitoring URL for that server. It may be nil.
	ServerStore func() (used, limit int64)

	// SyncAlways says that the NATS servers are known to sync each write to disk, because the caller started them
	// itself. Otherwise the service reads the setting from MonitorURLs, the servers' HTTP monitoring ports, and
	// logs a warning if no URL is given.
	SyncAlways  bool
	MonitorURLs []string
	// AcceptWeakSync lets the service start on servers that do not sync each write. A power
	// cut can then lose an acknowledged decision, and split a transaction.
	AcceptWeakSync bool
}

func (c Config) withDefaults() Config {
	c.Namespace = c.Namespace.OrDefault()
	c.Logger = cmp.Or(c.Logger, slog.Default())
	c.Retention = cmp.Or(c.Retention, kernel.DefaultRetention)
	c.LinkTimeout = cmp.Or(c.LinkTimeout, kernel.DefaultLinkTimeout)
	c.Lease = cmp.Or(c.Lease, 2*time.Second)
	c.DrainTimeout = cmp.Or(c.DrainTimeout, 10*time.Second)
	return c
}

func (c Config) validate() error {
	const maxReplicas, shortest = 5, 10 * time.Millisecond
	switch {
	case c.Shards < 0 || c.Shards > subjects.MaxShards:
		return protocol.Errorf(protocol.CodeInvalid, "", "shards is %d: it must be between 1 and %d", c.Shards, subjects.MaxShards)
	case c.Replicas < 0 || c.Replicas > maxReplicas:
		return protocol.Errorf(protocol.CodeInvalid, "", "replicas is %d: it must be between 1 and %d", c.Replicas, maxReplicas)
	case c.Retention < time.Second:
		return protocol.Errorf(protocol.CodeInvalid, "", "retention is %s: it must be a second or more", c.Retention)
	case min(c.LinkTimeout, c.Lease, c.DrainTimeout) < shortest:
		return protocol.Errorf(protocol.CodeInvalid, "",
			"the link timeout, the lease and the drain timeout must each be %s or more", shortest)
	case c.MaxUnfinished < 0 || c.MaxPerAgent < 0:
		return protocol.Errorf(protocol.CodeInvalid, "", "a limit on unfinished transactions is negative")
	}
	return nil
}
