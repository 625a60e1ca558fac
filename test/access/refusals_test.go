package access

import (
	"encoding/json"
	"slices"
	"testing"

	"github.com/nats-io/nats.go"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// touching lists the ways to read or change a stream through JetStream's API.
func touching(stream, consumer string) []string {
	return []string{
		"$JS.API.STREAM.MSG.GET." + stream, "$JS.API.DIRECT.GET." + stream, "$JS.API.STREAM.SNAPSHOT." + stream,
		"$JS.API.STREAM.PURGE." + stream, "$JS.API.STREAM.DELETE." + stream, "$JS.API.STREAM.UPDATE." + stream,
		"$JS.API.CONSUMER.CREATE." + stream + ".mine", "$JS.API.CONSUMER.DELETE." + stream + "." + consumer,
		"$JS.API.CONSUMER.MSG.NEXT." + stream + "." + consumer,
		"$JS.ACK." + stream + "." + consumer + ".1.1.1.1.0", "$JS.ACK._.hash." + stream + "." + consumer + ".1.1.1.1.0",
	}
}

var outsiders = []string{"bank-a", "initiator", "operator", "follower"}

func TestNobodyVotesForAnnouncesAsOrInstructsAnotherAgent(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	for _, user := range outsiders {
		s.cannotPublish(user, ns.FromAgent("bank-b", 0), ns.Announce("bank-b"), ns.ToAgent("bank-b", ""),
			ns.ToAgent("bank-b", "r"), ns.Unreadable("bank-b"), ns.RollCall())
	}
}

func TestNobodyReadsTheFramesOfAnotherAgent(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	for _, user := range outsiders {
		s.cannotSubscribe(user, ns.AgentSubjects("bank-b"), ns.ToAgent("bank-b", ""), ns.Announce("*"), "_INBOX_bank-b.>", ">")
		s.cannotPublish(user, touching(ns.AgentStream("bank-b"), "in")...)
	}
}

func TestOnlyACoordinatorTouchesTheJournalAndTheRegistry(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	for _, user := range outsiders {
		s.cannotPublish(user, slices.Concat(touching(ns.JournalStream(0), "c"), touching(ns.RegistryStream(), "c"),
			[]string{
				ns.Journal(0), ns.Layout(), ns.Declaration("bank-a"), ns.Events(0), ns.Peers(), ns.Notice(), "$JS.API.STREAM.CREATE.mine",
			})...)
		s.cannotSubscribe(user, ns.Journal(0), ns.Request(0), ns.Operate(0), "_INBOX_coordinator.>")
	}
}

func TestAnAgentNeitherSubmitsNorInstructsItselfNorMakesConsumers(t *testing.T) {
	t.Parallel()
	own := ns.AgentStream("bank-a")
	newSite(t).cannotPublish("bank-a", ns.Request(0), ns.Operate(0), ns.ToAgent("bank-a", ""),
		"$JS.API.CONSUMER.CREATE."+own+".mine", "$JS.API.STREAM.PURGE."+own)
}

func TestAFollowerNeitherSubmitsNorMakesConsumersNorReadsAnothers(t *testing.T) {
	t.Parallel()
	newSite(t).cannotPublish("follower", append(touching(ns.EventStream(), "other"),
		ns.Request(0), ns.Operate(0), "$JS.API.CONSUMER.CREATE."+ns.EventStream()+".follower")...)
}

func TestACoordinatorDeletesNoStreamAndPublishesOnNoSubjectThatItWasNotGiven(t *testing.T) {
	t.Parallel()
	newSite(t).cannotPublish("coordinator",
		"$JS.API.STREAM.DELETE."+ns.JournalStream(0), "$JS.API.STREAM.MSG.DELETE."+ns.JournalStream(0), "orders.paid")
}

func TestAnInitiatorNeitherReadsNorForgesTheRepliesOfOthers(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.cannotSubscribe("initiator", "_INBOX_operator.>", "_INBOX.>", "*.>", "_R_.>", ns.Notice())
	s.cannotPublish("initiator", "_INBOX_operator.any", "_R_.any")
}

func forceRequest(t *testing.T, id string) []byte {
	data, err := json.Marshal(protocol.Request{
		Version: protocol.Version, Verb: protocol.VerbForce, ID: id, Outcome: protocol.Committed, By: "initiator",
	})
	Succeeds(t, err)
	return data
}

func (s *site) staysInDoubt(id string) {
	s.t.Helper()
	result, err := s.clientOn(s.honest("operator")).Lookup(Context(s.t), id)
	Succeeds(s.t, err)
	Equal(s.t, "the state", result.State, protocol.StatePrepared)
}

func TestAnInitiatorCannotForceOnEitherSubject(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t).startAll(), Context(t)
	s.leaveInDoubt()
	conn := s.login("initiator", nil)
	_, err := s.clientOn(conn).Operator("initiator").Force(ctx, xid, protocol.Committed)
	Fails(t, err, protocol.ErrUnavailable, "NATS denies this login", "syncpoint.operate.")

	for shard := range 2 {
		msg, err := conn.RequestWithContext(ctx, ns.Request(shard), forceRequest(t, xid))
		Succeeds(t, err)
		var response protocol.Response
		Succeeds(t, json.Unmarshal(msg.Data, &response))
		Fails(t, response.Error, protocol.ErrInvalid, "operator's verb")
	}
	s.staysInDoubt(xid)
}

func TestAClientWithoutItsInboxPrefixIsToldSoAndDoesNotWait(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.coordinate()
	silent := nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {})
	conn, err := nats.Connect(s.url, nats.UserInfo("initiator", passwordOf("initiator")), silent)
	Succeeds(t, err)
	defer conn.Close()
	ctx := Context(t)
	_, err = s.clientOn(conn).Commit(ctx, "pay", add("bank-a", 1))
	Fails(t, err, protocol.ErrUnavailable, "inbox prefix")
	Succeeds(t, ctx.Err())
}
