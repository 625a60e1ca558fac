package access

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestTransactionsSagasAndConversationsRunUnderTheShippedPermissions(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t).startAll(), Context(t)
	s.bank("bank-a")
	client := s.clientOn(s.honest("initiator"))
	Got(client.Commit(ctx, "pay", add("bank-a", -30), add("bank-b", 30))).Is(t, protocol.Committed)
	Got(client.Commit(ctx, "no", add("bank-a", -30), add("bank-b", 0))).RolledBack(t, protocol.ReasonRefused)
	Got(client.Saga(ctx, "trip", add("bank-a", -5).As("take"), add("bank-b", 0).As("give"))).Is(t, protocol.Compensated)
	talk, err := client.Begin(ctx, "talk", protocol.Options{})
	Succeeds(t, err)
	for _, call := range []protocol.Branch{add("bank-a", -1), add("bank-a", -1), add("bank-b", 2)} {
		_, err = talk.Call(ctx, call)
		Succeeds(t, err)
	}
	Got(talk.Commit(ctx)).Is(t, protocol.Committed)
	Equal(t, "the balances", fmt.Sprint(s.store.Get("bank-a"), s.store.Get("bank-b")), "-32 32")
}

func TestAStandbyReplaysTakesOverAndTrimsUnderTheShippedPermissions(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t), Context(t)
	stop := s.coordinate()
	s.bank("bank-a")
	client := s.clientOn(s.honest("initiator"))
	// That many frames are replayed through a consumer.
	const count = 600
	for range count {
		Got(client.Commit(ctx, "", add("bank-a", 1))).Is(t, protocol.Committed)
	}
	s.coordinate()
	stop()
	Got(client.Commit(Context(t), "", add("bank-a", 1))).Is(t, protocol.Committed)
	Equal(t, "the balance", s.store.Get("bank-a"), count+1)
	s.until(func() error {
		stream, err := s.admin.Stream(t.Context(), ns.AgentStream("bank-a"))
		if err == nil && stream.CachedInfo().State.FirstSeq < 2*count {
			err = errors.New("the agent's stream is not trimmed")
		}
		return err
	})
}

func TestAJobsProbeIsAnsweredAcrossLogins(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t).startAll(), Context(t)
	first, second := s.honest("initiator"), s.clientOn(s.honest("operator"))
	config := coordinator.JobConfig{JobOptions: protocol.JobOptions{Lease: protocol.Duration(time.Hour)}}
	job, err := s.clientOn(first).OpenJob(ctx, "payroll", config)
	Succeeds(t, err)
	Got(job.Submit(ctx, protocol.Transaction{Branches: []protocol.Branch{add("bank-a", 1)}})).Is(t, protocol.Committed)
	_, err = second.OpenJob(ctx, "payroll", config)
	Fails(t, err, protocol.ErrJobRunning)

	first.Close()
	s.until(func() (err error) {
		job, err = second.OpenJob(ctx, "payroll", config)
		return err
	})
	Succeeds(t, job.Close(ctx))
}

func TestAnOperatorForcesAndHearsTheNotice(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t).startAll(), Context(t)
	s.leaveInDoubt()
	conn := s.honest("operator")
	notices, err := conn.SubscribeSync(ns.Notice())
	Succeeds(t, err)
	result, err := s.clientOn(conn).Operator("ann").Force(ctx, xid, protocol.RolledBack)
	Succeeds(t, err)
	Equal(t, "the outcome", result.Outcome, protocol.RolledBack)
	_, err = notices.NextMsgWithContext(ctx)
	Succeeds(t, err)
}

const xid = "xid"

// leaveInDoubt prepares the transaction xid for an outside manager that never decides.
func (s *site) leaveInDoubt() {
	s.t.Helper()
	ctx, manager := Context(s.t), s.clientOn(s.honest("initiator")).Manager()
	talk, err := manager.Start(ctx, xid, protocol.Options{})
	Succeeds(s.t, err)
	_, err = talk.Call(ctx, add("bank-a", 1))
	Succeeds(s.t, errors.Join(err, manager.End(ctx, talk)))
	_, err = manager.Prepare(ctx, xid)
	Succeeds(s.t, err)
}

func TestAFollowerReadsEventsThroughAConsumerThatWasMadeForIt(t *testing.T) {
	t.Parallel()
	s := newSite(t).startAll()
	Got(s.clientOn(s.honest("initiator")).Commit(Context(t), "pay", add("bank-a", 1))).Is(t, protocol.Committed)
	s.until(func() error {
		_, err := s.admin.CreateConsumer(t.Context(), ns.EventStream(), natsjs.ConsumerConfig{
			Durable: "follower", AckWait: 10 * time.Second, MaxAckPending: 1,
		})
		return err
	})
	ctx, stop := context.WithCancel(Context(t))
	defer stop()
	var heard protocol.Lifecycle
	Succeeds(t, s.clientOn(s.honest("follower")).Follow(ctx, "follower", func(_ context.Context, event protocol.Lifecycle) error {
		heard = event
		stop()
		return nil
	}))
	Equal(t, "the event's id", heard.ID, "pay")
}

func TestAnAgentThatIsGivenTheRequestSubjectCallsFurtherAgents(t *testing.T) {
	t.Parallel()
	s := newSite(t,
		`"syncpoint.announce.bank-a"`+"\n", `"syncpoint.announce.bank-a", "syncpoint.request.*"`+"\n",
		`subject: "syncpoint.announce.bank-a"}}`,
		`subject: "syncpoint.announce.bank-a"}}, {service: {account: SYNCPOINT, subject: "syncpoint.request.*"}}`)
	s.coordinate()
	s.bank("bank-b")
	a := s.bank("bank-a")
	below := s.clientOn(s.honest("bank-a"))
	agent.Handle(a, "pass", func(ctx context.Context, _ *memory.Tx, amount int64) (int64, error) {
		talk, err := below.Join(ctx)
		if err == nil {
			_, err = talk.Call(ctx, add("bank-b", amount))
		}
		return amount, err
	})
	Got(s.clientOn(s.honest("initiator")).Commit(Context(t), "tree", protocol.Call("bank-a", "pass", 7))).Is(t, protocol.Committed)
	Equal(t, "the balance", s.store.Get("bank-b"), 7)
}

func TestAMessageGoesOutOnASubjectThatTheCoordinatorIsGiven(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t, `"syncpoint.>"`, `"syncpoint.>", "orders.>"`).startAll(), Context(t)
	orders, err := s.admin.CreateStream(ctx, natsjs.StreamConfig{Name: "ORDERS", Subjects: []string{"orders.>"}})
	Succeeds(t, err)
	Got(s.clientOn(s.honest("initiator")).Submit(ctx, protocol.Transaction{
		Branches: []protocol.Branch{add("bank-a", 1)}, Publish: []protocol.Message{protocol.NewMessage("orders.paid", 17)},
	})).Is(t, protocol.Committed)
	_, err = orders.GetLastMsgForSubject(ctx, "orders.paid")
	Succeeds(t, err)
}
