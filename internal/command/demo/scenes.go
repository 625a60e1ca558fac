package demo

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// scene is one transaction, with the words that introduce it.
type scene struct {
	title, story string
	id           string
	amount       int
	want         protocol.Outcome
	saga         bool
	// play runs the transaction, and returns when its outcome is known.
	play func(t *tour, ctx context.Context, tx protocol.Transaction) error
}

var scenes = []scene{
	{
		title: "A commit", id: "pay-1", amount: 30, want: protocol.Committed, play: (*tour).submit,
		story: `alice pays bob 30. limits only reads, so it votes read-only and skips the
commit wave. bank-b is the last agent: it is not prepared but handed the
decision, and its own commit decides for all.`,
	},
	{
		title: "A refusal", id: "pay-2", amount: 60, want: protocol.RolledBack, play: (*tour).submit,
		story: `alice tries to pay 60. She has the money, but limits votes no. One no is
enough: bank-a rolls back, and bank-b is never asked.`,
	},
	{
		title: "A cut link", id: "pay-3", amount: 20, want: protocol.Committed, play: (*tour).cutAndHeal,
		story: `alice pays 20, and bank-a loses its link just after it has voted yes. The
commit cannot reach it, so it is in doubt: it keeps the hold, and waits.`,
	},
	{
		title: "A saga that compensates", id: "pay-4", amount: 40, want: protocol.Compensated, play: (*tour).submit, saga: true,
		story: `alice pays bob 40 and carol 10. In a saga nothing is held: each step commits
at once. carol has no account, so the steps before are undone, last first.`,
	},
}

func (s scene) transaction() protocol.Transaction {
	if s.saga {
		const toCarol = 10
		return protocol.Transaction{ID: s.id, Steps: []protocol.Step{
			protocol.Call("bank-a", "withdraw", posting{"alice", s.amount + toCarol}).As("take"),
			protocol.Call("bank-b", "credit", posting{"bob", s.amount}).As("pay-bob"),
			protocol.Call("bank-b", "credit", posting{"carol", toCarol}).As("pay-carol"),
		}}
	}
	return protocol.Transaction{ID: s.id, Branches: []protocol.Branch{
		protocol.Call("bank-a", "debit", posting{"alice", s.amount}),
		protocol.Call("limits", "check", posting{"alice", s.amount}),
		protocol.Call("bank-b", "credit", posting{"bob", s.amount}),
	}}
}

func (t *tour) submit(ctx context.Context, tx protocol.Transaction) error {
	if _, err := t.rig.Client.Submit(ctx, tx); !errors.Is(err, protocol.ErrRolledBack) && !errors.Is(err, protocol.ErrCompensated) {
		return err
	}
	return nil
}

func (t *tour) cutAndHeal(ctx context.Context, tx protocol.Transaction) error {
	// A frame can be lost only while the agent's pull stands, which is for five seconds. A restart makes a new one.
	if err := errors.Join(t.bankA.Start(), t.bankA.AwaitReady(ctx)); err != nil {
		return err
	}
	pullEnds := time.Now().Add(5 * time.Second)
	t.cutAtHandoff.Store(true)
	if _, err := t.rig.Client.Start(ctx, tx); err != nil {
		return err
	}
	link, err := jetstream.New(t.rig.Conn, subjects.Default, slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	if _, err := t.lookUpUntil(ctx, tx.ID, func(r protocol.Result) bool {
		// The commit and its repeat must both be lost, or the repeat would arrive in place of a redelivery.
		lost, _ := link.Unacknowledged(ctx, "bank-a")
		waited := lost >= 2 || time.Now().After(pullEnds)
		return waited && r.Outcome != protocol.Pending && slices.ContainsFunc(r.Timeline, func(e protocol.Event) bool {
			return e.Kind == protocol.EventResync && e.Agent == "bank-a"
		})
	}); err != nil {
		return err
	}
	if err := t.printBalances(ctx, "while it is cut"); err != nil {
		return err
	}
	t.bankA.Heal()
	t.out.Linef("")
	t.say("The coordinator has noticed, and repeats its decision. Now the link heals.")
	t.out.Linef("")
	return nil
}
