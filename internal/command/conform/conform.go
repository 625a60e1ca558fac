// Package conform tests a running agent, in any language, against the duties in docs/protocol.md.
// It takes the coordinator's place on the wire, and sees only what a coordinator would.
package conform

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Namespace is where the test runs unless it is told another.
const Namespace subjects.Namespace = "conform"

// Config says what to test.
type Config struct {
	Agent string
	// Restart kills the agent and starts it again. Without it, what needs a crash is not tried.
	Restart func(context.Context) error
	// StartTimeout bounds the wait for the agent to start, and AnswerTimeout that for each answer.
	StartTimeout, AnswerTimeout time.Duration
}

// Validate checks the settings.
func (c Config) Validate() error {
	if c.StartTimeout <= 0 || c.AnswerTimeout <= 0 {
		return errors.New("--start-timeout and --answer-timeout must be above zero")
	}
	return subjects.CheckAgent(c.Agent)
}

// run is one test of an agent.
type run struct {
	*wire
	Config
	declared protocol.Declaration
	report   Report
	// halted says why no further check is tried.
	halted string
	// unsettled has the branches that may still be open or prepared.
	unsettled []*branch
}

// Run tests the agent. The report is empty if the test could not begin. Run always ends by rolling back
// the branches that it left open or prepared, and returns an error if the agent does not confirm the
// rollbacks.
func Run(ctx context.Context, link *jetstream.Link, config Config) (Report, error) {
	w, err := listen(ctx, link, config.Agent)
	if err != nil {
		return nil, err
	}
	defer w.close()
	r := &run{wire: w, Config: config}
	if err := r.meet(ctx); err != nil {
		return nil, err
	}
	r.report = newReport()
	r.try(ctx, readsBothConsumers)
	if r.report.failed() != nil {
		r.halted = "the agent does not answer on both of its consumers"
	}
	for _, c := range checks {
		r.try(ctx, c)
	}
	err = r.tryAcrossRestart(ctx)
	for _, c := range lastChecks {
		r.try(ctx, c)
	}
	return r.report, process.WithStatus(process.ExitUnknown, errors.Join(err, context.Cause(ctx), r.cleanUp(ctx)))
}

// meet waits for the agent, and makes sure that it has the operations.
func (r *run) meet(ctx context.Context) error {
	var trouble error
	if !r.until(ctx, r.StartTimeout, func() bool {
		r.declared, trouble = r.latest.Declaration, r.trouble
		return len(r.replicas) > 0
	}) {
		return process.WithStatus(process.ExitUnknown, cmp.Or(context.Cause(ctx), trouble, fmt.Errorf(
			"agent %s did not announce itself on %s within %s: start it with the namespace %q, on the same NATS",
			r.Agent, r.link.Namespace().Announce(r.Agent), r.StartTimeout, r.link.Namespace())))
	}
	ops := r.declared.Operations
	for _, name := range []string{opAdd, opRead, opRefuse, opFail} {
		if _, ok := ops[name]; !ok {
			return fmt.Errorf("agent %s declares no operation %q: "+
				"the test needs add, read, refuse and fail, as docs/conformance.md describes them", r.Agent, name)
		}
	}
	if !r.declared.Stateless && (!ops[opAdd].Compensable || ops[opAdd].Reserves || !ops[opRead].ReadOnly) {
		return fmt.Errorf("agent %s must declare add as compensable and not as a try, and read as read_only", r.Agent)
	}
	return nil
}

// begin gives a check's trial, which is over already if the check cannot be tried.
func (r *run) begin(ctx context.Context, c check) *trial {
	t := &trial{run: r, ctx: ctx, duty: c.duty, result: Check{Name: c.name, Status: Passed}}
	switch {
	case r.declared.Stateless && c.needs != nothing:
		t.skip("the agent is stateless, so it keeps no markers and may work twice")
	case c.needs == prepares && !r.declared.CanPrepare:
		t.skip("the agent does not declare can_prepare")
	case c.needs == keeps && !r.declared.Keeps:
		t.skip("the agent does not declare keeps")
	case r.halted != "":
		t.skip(r.halted)
	}
	return t
}

func (r *run) try(ctx context.Context, c check) {
	t := r.begin(ctx, c)
	if t.going() {
		c.run(t)
	}
	r.end(ctx, t)
}

// end reports trials, and frees what they hold, so that one fault does not fail the checks after it.
func (r *run) end(ctx context.Context, trials ...*trial) {
	for _, t := range trials {
		t.going()
		r.report.add(t.duty, t.result)
	}
	if r.halted != "" || ctx.Err() != nil {
		return
	}
	answers := r.settle(ctx)
	if answers && slices.ContainsFunc(trials, func(t *trial) bool { return t.result.Status == Failed }) {
		probe := r.begin(ctx, check{})
		probe.read(probe.branch())
		answers = probe.going()
	}
	if !answers {
		r.halted = "the agent has stopped answering"
	}
}

// settle rolls back every branch that may be open or prepared, and reports whether the agent confirmed it.
func (r *run) settle(ctx context.Context) bool {
	for _, b := range r.unsettled {
		r.send(b.replica, b.record(protocol.KindRollback))
	}
	deadline := time.Now().Add(r.AnswerTimeout)
	r.unsettled = slices.DeleteFunc(r.unsettled, func(b *branch) bool {
		reply := r.exchange(ctx, b.replica, b.record(protocol.KindRollback), time.Until(deadline), isAck)
		if reply.Forced != nil {
			r.send(reply.Replica, b.record(protocol.KindNoted))
		}
		// The next try goes to any replica, as this one may be gone.
		b.replica = ""
		return isAck(reply)
	})
	return len(r.unsettled) == 0
}

func isAck(r protocol.Record) bool { return r.Kind == protocol.KindAck }

// cleanUp outlasts an interrupt. It also lets the agent drop the markers of this run.
func (r *run) cleanUp(ctx context.Context) error {
	ctx = context.WithoutCancel(ctx)
	if !r.settle(ctx) {
		return fmt.Errorf("agent %s did not confirm the rollback of attempt %s, so work may still be prepared: "+
			"the next run rolls it back when the agent asks",
			r.Agent, r.unsettled[0].key.Attempt)
	}
	if r.halted == "" && !r.declared.Stateless {
		t := r.begin(ctx, check{})
		for shard := range shards {
			t.sweep(t.branchAt(shard))
		}
		// The frames of one subject are stored in order, so this answer shows that the earlier frames are stored too.
		t.exchange(ctx, "", t.branch().record(protocol.KindAsk), r.AnswerTimeout, isAck)
	}
	return nil
}
