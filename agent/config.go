package agent

import (
	"cmp"
	"errors"
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Config has the settings of an agent. The zero value is ready to use.
type Config struct {
	// Namespace is the deployment that the agent joins. Empty means subjects.Default.
	Namespace subjects.Namespace
	// JetStreamDomain names the JetStream domain that holds the streams, for a connection to a leaf node. Empty
	// means the JetStream of the connection's own server, or failing that, the JetStream to which a coordinator
	// relays the agent's requests.
	JetStreamDomain string
	// Logger is slog.Default() if nil.
	Logger *slog.Logger
	// TracerProvider and MeterProvider are the global ones if nil.
	TracerProvider trace.TracerProvider
	MeterProvider  metric.MeterProvider

	// LinkTimeout is how long a prepared branch waits before it asks for the decision.
	// Zero means 3 s.
	LinkTimeout time.Duration
	// DrainTimeout is how long Run waits, once its context has ended, for running work and for the decisions of
	// its prepared branches. Branches that are still undecided stay prepared, for another replica or the next
	// start. Zero means 20 s.
	DrainTimeout time.Duration

	// RefuseOnConstraint treats a handler's error as a refusal, as from [Refuse], if it is the database's error
	// for a duplicate key, a foreign key, a check or NOT NULL. The caller sees the database's message. Without
	// this setting, the work is retried until its timeout.
	RefuseOnConstraint bool

	// OnEnd says what to do with this process's branches that are in doubt when it
	// stops, or at its next start after a crash. Any value but the default forces a
	// decision, which can damage a transaction.
	OnEnd protocol.OnEnd
	// Instance is a name that this process keeps across restarts and shares with no other running replica. OnEnd
	// needs it, to force only this process's branches.
	Instance string

	// ReplacesDatabase moves the agent to an empty database on purpose. An agent is bound to the database on which
	// it first ran. A replica on another database stops with an error, which names the identity to set here. Work
	// that began on the old database is not done on the new one.
	ReplacesDatabase string

	// WaitForOutcome applies to the agents that this one calls. Empty means
	// protocol.WaitInheritOrYes.
	WaitForOutcome protocol.Wait
	// PresumeNothing is for an agent that must be told of every rollback, and cannot be relied on to ask. The
	// coordinator journals a transaction before it asks this agent to prepare, and repeats the outcome until the
	// agent acknowledges. That costs a journal write.
	PresumeNothing bool
	// PlainDatabase is for an agent whose callers need to know the decision, but not that it has reached the
	// agent. It makes protocol.WaitNo the default for transactions in which this agent gets work first, as IBM i
	// does for a remote database.
	PlainDatabase bool
	// NobodyWaits is for an agent that is often offline, such as an archive. Once the decision is made, no caller
	// waits for it to reach this agent. The agent gets the decision when it is back.
	NobodyWaits bool
}

func (c Config) withDefaults() Config {
	c.Namespace = c.Namespace.OrDefault()
	c.Logger = cmp.Or(c.Logger, slog.Default())
	c.LinkTimeout = cmp.Or(c.LinkTimeout, 3*time.Second)
	c.DrainTimeout = cmp.Or(c.DrainTimeout, 20*time.Second)
	return c
}

func (c Config) forces() bool {
	return c.OnEnd == protocol.OnEndCommit || c.OnEnd == protocol.OnEndRollback
}

// Validate checks the settings. Its error matches [protocol.ErrInvalid].
func (c Config) Validate() error {
	if c.LinkTimeout < 0 || c.DrainTimeout < 0 {
		return protocol.Errorf(protocol.CodeInvalid, "", "a timeout of an agent is negative")
	}
	if c.forces() && c.Instance == "" {
		return protocol.Errorf(protocol.CodeInvalid, "",
			"on_end is %s, which needs an instance name to tell this process's branches from a sibling's", c.OnEnd)
	}
	return errors.Join(subjects.CheckName("namespace", string(c.Namespace.OrDefault())), jetstream.CheckDomain(c.JetStreamDomain),
		c.OnEnd.Validate(), c.WaitForOutcome.Validate())
}
