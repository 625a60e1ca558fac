package access

import (
	"errors"
	"fmt"
	"testing"

	"github.com/nats-io/nats.go"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// NATS checks the subject of a message, and not the one that it names for the reply. These tests
// show what the shipped accounts hold back, and that permissions alone would not.

// provision makes the streams, without a coordinator that would write to them.
func (s *site) provision() {
	s.t.Helper()
	ctx, storage := Context(s.t), jetstream.Storage{}
	link, err := jetstream.New(s.honest("coordinator"), ns, quiet)
	Succeeds(s.t, err)
	_, layoutErr := link.EnsureLayout(ctx, 1, storage)
	_, journalErr := link.OpenJournal(ctx, 0, storage)
	Succeeds(s.t, errors.Join(
		layoutErr, journalErr, link.EnsureShardConsumer(ctx, "bank-a", 0, storage), link.EnsureAgent(ctx, "bank-b", "r", storage),
	))
}

func (s *site) lastSequence(name string) uint64 {
	s.t.Helper()
	stream, err := s.admin.Stream(Context(s.t), name)
	Succeeds(s.t, err)
	return stream.CachedInfo().State.LastSeq
}

var pullOwnVotes = "$JS.API.CONSUMER.MSG.NEXT." + ns.AgentStream("bank-a") + "." + subjects.ShardConsumer(0)

const marked = "a frame of bank-a's making"

// misdirect has JetStream send an acknowledgement, and then a frame that the agent wrote, to the subject.
func misdirect(t *testing.T, conn *nats.Conn, subject string) {
	t.Helper()
	Succeeds(t, conn.PublishRequest(ns.FromAgent("bank-a", 0), subject, []byte(marked)))
	Succeeds(t, conn.PublishRequest(pullOwnVotes, subject, []byte("1")))
}

func TestReplySubjectsThatPointElsewhereStayInTheAgentsAccount(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t), Context(t)
	s.provision()
	targets := []string{
		ns.Journal(0), ns.Layout(), ns.FromAgent("bank-b", 0), ns.ToAgent("bank-b", ""),
		ns.Announce("bank-b"), ns.Operate(0), ns.Peers(), "_INBOX_coordinator.any",
	}
	watcher, arrived := s.admin.Conn(), make(chan *nats.Msg, 100)
	for _, target := range targets {
		_, err := watcher.ChanSubscribe(target, arrived)
		Succeeds(t, err)
	}
	Succeeds(t, s.lastError(watcher))
	conn := s.login("bank-a", nil)
	for _, target := range targets {
		misdirect(t, conn, target)
	}
	// The stream answers in order, so what it sent elsewhere has gone out before these come.
	_, err := conn.RequestWithContext(ctx, ns.FromAgent("bank-a", 0), []byte(marked))
	Succeeds(t, err)
	_, err = conn.RequestWithContext(ctx, pullOwnVotes, []byte("1"))
	Succeeds(t, errors.Join(err, s.lastError(watcher)))

	Equal(t, "messages in the coordinator's account", len(arrived), 0)
	Equal(t, "the journal's length", s.lastSequence(ns.JournalStream(0)), 0)
	Equal(t, "the registry's length", s.lastSequence(ns.RegistryStream()), 1)
	Equal(t, "the length of the other agent's stream", s.lastSequence(ns.AgentStream("bank-b")), 0)
}

func TestInTheCoordinatorsAccountAnAgentsPermissionsWouldNotProtectTheJournal(t *testing.T) {
	t.Parallel()
	const users = "jetstream: enabled\n    users: ["
	inside := fmt.Sprintf("\n{user: inside, password: %s, permissions: {publish: [%q, %q]}}",
		passwordOf("inside"), ns.FromAgent("bank-a", 0), pullOwnVotes)
	s := newSite(t, users, users+inside)
	s.provision()
	s.cannotPublish("inside", ns.Journal(0))
	misdirect(t, s.login("inside", nil), ns.Journal(0))
	s.until(func() error {
		if s.lastSequence(ns.JournalStream(0)) == 0 {
			return errors.New("the journal is empty")
		}
		return nil
	})
}

// forceThroughProbe sends the initiator a message that names the operator's subject for the reply, and replies.
func (s *site) forceThroughProbe(id string) (conn *nats.Conn, response *nats.Subscription) {
	s.t.Helper()
	conn = s.login("initiator", nil)
	own, err := conn.SubscribeSync(ns.Probe("own"))
	Succeeds(s.t, err)
	Succeeds(s.t, conn.PublishRequest(own.Subject, ns.Operate(subjects.Shard(id, 2)), nil))
	msg, err := own.NextMsgWithContext(Context(s.t))
	Succeeds(s.t, err)
	response, err = conn.SubscribeSync(conn.NewInbox())
	Succeeds(s.t, errors.Join(err, conn.PublishRequest(msg.Reply, response.Subject, forceRequest(s.t, id))))
	return conn, response
}

func TestAnInitiatorCannotForceByAnsweringItsOwnProbe(t *testing.T) {
	t.Parallel()
	s := newSite(t).startAll()
	s.leaveInDoubt()
	conn, _ := s.forceThroughProbe(xid)
	Fails(t, s.lastError(conn), nats.ErrPermissionViolation)
	s.staysInDoubt(xid)
}

func TestWithAllowResponsesAnInitiatorCouldForce(t *testing.T) {
	t.Parallel()
	const own = `subscribe: ["_INBOX_initiator.>"`
	s := newSite(t, own, "allow_responses: true\n"+own).startAll()
	s.leaveInDoubt()
	_, response := s.forceThroughProbe(xid)
	_, err := response.NextMsgWithContext(Context(t))
	Succeeds(t, err)
	result, err := s.clientOn(s.honest("operator")).Lookup(Context(t), xid)
	Succeeds(t, err)
	Equal(t, "the outcome", result.Outcome, protocol.Committed)
}
