package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Operator has the commands with which a person overrides the protocol. Each checks that it can
// apply before it asks, so that nobody agrees to a risk for nothing.
type Operator struct {
	*Session
	Flags *render.Consent
	Stdin io.Reader
}

func (o Operator) verbs() coordinator.Operator { return o.client.Operator(o.Flags.By()) }

func (o Operator) ask(ctx context.Context, show func(*render.Printer), risk, text string) error {
	return o.Flags.Ask(ctx, o.Stdin, o.stderr, render.Question{Show: show, Risk: risk, Text: text})
}

// find takes an id, or an attempt as agents list it. The verbs go by id, so an attempt stands for
// its id only if the id still means that attempt.
func (o Operator) find(ctx context.Context, name string) (protocol.Result, error) {
	named, err := o.client.Lookup(ctx, name)
	if err != nil || named.ID == name {
		return named, err
	}
	current, err := o.client.Lookup(ctx, named.ID)
	if err == nil && current.Attempt != named.Attempt {
		err = protocol.Errorf(protocol.CodeWrongState, named.ID,
			"%s is an earlier attempt of it, or one further down its tree: give the id, if that is what you mean", name)
	}
	return current, err
}

// conclude prints the state after a verb. A verb that was carried out has succeeded, even if it
// was a rollback, so only damage shows in the status.
func (s *Session) conclude(result protocol.Result) (int, error) {
	if s.options.JSON {
		s.out.JSON(result)
	} else {
		s.out.Summary("", result)
	}
	if result.Outcome == protocol.Damaged {
		return process.ExitDamage, s.written()
	}
	return process.ExitOK, s.written()
}

const forceAtAgent = "\nA branch that is in doubt at an agent is forced there: see `agent in-doubt` and `agent force`"

// Force decides a transaction that is in doubt, and waits up to wait for the real decision.
func (o Operator) Force(ctx context.Context, name, decision string, wait time.Duration) (int, error) {
	outcome, err := render.Decision(decision)
	if err != nil {
		return process.ExitOK, err
	}
	if wait < 0 {
		return process.ExitOK, errors.New("--wait cannot be negative")
	}
	if ctx, err = o.connect(ctx); err != nil {
		return process.ExitOK, err
	}
	result, err := o.force(ctx, name, decision, outcome)
	if errors.Is(err, protocol.ErrWrongState) || errors.Is(err, protocol.ErrNotFound) {
		err = fmt.Errorf("%w%s", err, forceAtAgent)
	}
	if err != nil {
		return process.ExitOK, err
	}
	if result = o.awaitComparison(ctx, result, wait); !result.Finished && result.Outcome != protocol.Damaged {
		o.notef("damage can still come to light: `coord show %s` and `coord notices` will tell", shellWord(result.ID))
	}
	return o.conclude(result)
}

func (o Operator) force(ctx context.Context, name, decision string, outcome protocol.Outcome) (protocol.Result, error) {
	result, err := o.find(ctx, name)
	if err != nil {
		return result, err
	}
	if !result.State.InDoubt() {
		return result, protocol.Errorf(protocol.CodeWrongState, result.ID,
			"it is %s, and only a transaction in doubt can be forced", result.State)
	}
	show := func(p *render.Printer) { p.Result(result) }
	if err := o.ask(ctx, show, render.ForcingRisk(outcome), fmt.Sprintf("Force a %s of %s?", decision, render.ID(result.ID))); err != nil {
		return result, err
	}
	return o.verbs().Force(ctx, result.ID, outcome)
}

// awaitComparison gives the latest state that it can get within the wait. It polls, since Await
// follows the transaction's wait-for-outcome value, and so may return before the comparison.
func (o Operator) awaitComparison(ctx context.Context, result protocol.Result, wait time.Duration) protocol.Result {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	for ticks := time.Tick(50 * time.Millisecond); !result.Finished && result.Outcome != protocol.Damaged; {
		select {
		case <-ticks:
		case <-ctx.Done():
			return result
		}
		if latest, err := o.client.Lookup(ctx, result.ID); err == nil {
			result, result.Timeline = latest, nil
		}
	}
	return result
}

// CancelResync releases whoever waits for a decision to reach an agent.
func (o Operator) CancelResync(ctx context.Context, name string) (int, error) {
	return o.apply(ctx, name, coordinator.Operator.CancelResync)
}

// apply runs a verb that risks nothing, and so needs no question.
func (o Operator) apply(
	ctx context.Context, name string, verb func(coordinator.Operator, context.Context, string) (protocol.Result, error),
) (int, error) {
	ctx, err := o.connect(ctx)
	if err != nil {
		return process.ExitOK, err
	}
	result, err := o.find(ctx, name)
	if err == nil {
		result, err = verb(o.verbs(), ctx, result.ID)
	}
	if err != nil {
		return process.ExitOK, err
	}
	return o.conclude(result)
}

const forgettingRisk = `Forgetting mends nothing. The transaction leaves the lists of unfinished work, so
nothing will remind anyone of data that is still wrong, or of an agent that has
yet to apply the decision.`

// Forget takes a transaction off the lists of unfinished work.
func (o Operator) Forget(ctx context.Context, name string) error {
	ctx, err := o.connect(ctx)
	if err != nil {
		return err
	}
	result, err := o.find(ctx, name)
	if err != nil {
		return err
	}
	if result.Outcome != protocol.Damaged && !result.ResyncCancelled && (result.Forced == nil || result.Superior == "") {
		return protocol.Errorf(protocol.CodeWrongState, result.ID,
			"it is %s: only a transaction that is damaged, or whose resync was cancelled, can be forgotten", result.State)
	}
	question := fmt.Sprintf("Forget %s?", render.ID(result.ID))
	if err := o.ask(ctx, func(p *render.Printer) { p.Result(result) }, forgettingRisk, question); err != nil {
		return err
	}
	if result, err = o.verbs().Forget(ctx, result.ID); err != nil {
		return err
	}
	o.notef("forgot %s; its decision stays answerable", render.ID(result.ID))
	// The damage is old news to whoever forgets it.
	_, err = o.conclude(result)
	return err
}

const forgettingJobRisk = `The job's next run starts from the beginning. Work that it has done is done again,
except under ids of its own that are still within the retention time.`

// ForgetJob makes a job start from the beginning when it next runs.
func (o Operator) ForgetJob(ctx context.Context, name string) error {
	ctx, err := o.connect(ctx)
	if err != nil {
		return err
	}
	status, err := o.client.JobStatus(ctx, name)
	if err != nil {
		return err
	}
	if status.State != protocol.JobEnded {
		return protocol.Errorf(protocol.CodeJobRunning, "",
			"job %q is %s: stop it, or if its process has died, wait for its lease to run out", name, status.State)
	}
	if err := o.ask(ctx, func(p *render.Printer) { p.Job(status) }, forgettingJobRisk, fmt.Sprintf("Forget job %q?", name)); err != nil {
		return err
	}
	if err := o.verbs().ForgetJob(ctx, name); err != nil {
		return err
	}
	o.notef("forgot job %q; its next run starts from the beginning", name)
	if o.options.JSON {
		o.out.JSON(protocol.JobStatus{Name: name, Run: status.Run, State: status.State})
	}
	return o.written()
}

const retiringRisk = `New work for the agent is refused, and nothing alerts about it. If it is away, the
transactions that wait only for it to apply their decision leave the lists: what it
has prepared stays locked until it is started again, or forced with ` + "`agent force`" + `.
Its sagas go on waiting, until each is marked or terminated.`

// Retire has new work for an agent refused.
func (o Operator) Retire(ctx context.Context, name string) error {
	if err := subjects.CheckAgent(name); err != nil {
		return err
	}
	ctx, err := o.connect(ctx)
	if err != nil {
		return err
	}
	agents, err := o.client.Agents(ctx)
	// One that is not listed is unknown, or has been retired on some shards or all.
	if agents = slices.DeleteFunc(agents, func(a protocol.AgentStatus) bool { return a.Name != name }); len(agents) > 0 {
		err = o.ask(ctx, func(p *render.Printer) { p.Agents(agents) }, retiringRisk, fmt.Sprintf("Retire %s?", name))
	}
	if err == nil {
		err = o.verbs().Retire(ctx, name)
	}
	if err == nil {
		o.notef("retired %[1]s; `coord list --unfinished --agent %[1]s` shows what still waits for it", name)
	}
	return err
}

const acceptingRisk = `From then on, a branch in doubt that the journal has no record of is rolled back,
even if its transaction committed elsewhere. Settle those first, with
` + "`agent in-doubt` and `agent force` at each agent."

// AcceptJournal ends the alarm about a journal that has lost entries.
func (o Operator) AcceptJournal(ctx context.Context) error {
	ctx, err := o.connect(ctx)
	if err != nil {
		return err
	}
	shards, err := o.client.Status(ctx)
	if err != nil {
		return err
	}
	if shards = slices.DeleteFunc(shards, func(s protocol.ShardStatus) bool { return s.Alarm == "" }); len(shards) == 0 {
		o.notef("no journal has an alarm, so there is nothing to accept")
		return nil
	}
	show := func(p *render.Printer) {
		for _, shard := range shards {
			p.Linef("%s", render.Escape(shard.Alarm))
		}
	}
	if err := o.ask(ctx, show, acceptingRisk, "Accept the journal as it is?"); err != nil {
		return err
	}
	if err := o.verbs().AcceptJournal(ctx); err != nil {
		return err
	}
	for _, shard := range shards {
		o.notef("accepted the journal of shard %d", shard.Shard)
		shard.Alarm = ""
		if o.options.JSON {
			o.out.JSON(shard)
		}
	}
	return o.written()
}
