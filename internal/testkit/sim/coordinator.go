package sim

import (
	"errors"
	"strconv"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/internal/wire/fence"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// coordinator drives an engine as package shard does, for one term.
type coordinator struct {
	*world
	epoch         string
	skew, started time.Duration
	engine        *engine.Engine
	archive       archive
	live          format.Live
	// checkpoint is that of the last frame that is known to be stored.
	checkpoint uint64

	sequence    uint64
	queue       []*format.Entry
	appending   bool
	timerAt     time.Time
	pausedUntil time.Duration
	leading     bool
	down        bool
	work        []*process
}

func (w *world) startCoordinator() {
	c := &coordinator{
		world: w, epoch: "e" + strconv.Itoa(w.next()), started: w.now,
		archive: archive{world: w, ids: map[string]archived{}, attempts: map[string]archived{}},
	}
	if !w.forgets() {
		// What has expired, or was sent before a restore, is judged by the coordinators' clocks.
		c.skew = pick(w, 0, w.upTo(5*time.Second), -w.upTo(5*time.Second))
	}
	c.engine = engine.New(kernel.Config{
		LinkTimeout: linkTimeout, Retention: w.retention(), SweepEvery: pick(w, 5*linkTimeout, linkTimeout/2), StepWindow: pick(w, 100, 1),
	}, c.archive)
	w.coordinators = append(w.coordinators, c)
	c.checkpoint = w.journal.start()
	if c.checkpoint > 1 {
		w.marks["a replay from a checkpoint"]++
	}
	for i, f := range w.journal {
		c.archive.add(f.entries, f.stored)
		if sequence := uint64(i + 1); sequence >= c.checkpoint {
			c.replay(f.entries, sequence)
			c.follow(f.entries, sequence)
		}
	}
	c.sequence = uint64(len(w.journal))
	claim := []*format.Entry{c.engine.Claim("0123456789abcdef", c.epoch)}
	claim[0].Millis = c.clock().UnixMilli()
	w.log("coordinator %s starts with skew %s", c.epoch, c.skew)
	c.append(claim, func() {
		c.replay(claim, c.sequence)
		for _, a := range w.agents {
			c.engine.SetAgent(c.clock(), a.declaration, a.alive())
		}
		c.leading = true
		c.step(c.engine.Lead)
		for _, a := range w.agents {
			a.rollCall()
		}
		c.maintain()
	})
}

func (c *coordinator) replay(entries []*format.Entry, sequence uint64) {
	for _, entry := range entries {
		if err := c.engine.Replay(entry, sequence); err != nil {
			c.fail("replay: %v", err)
		}
	}
}

func (c *coordinator) clock() time.Time { return epoch.Add(c.now + c.skew) }

func (c *coordinator) crash() {
	if !c.down {
		c.log("coordinator %s stops", c.epoch)
		c.down = true
		for _, p := range c.work {
			p.kill()
		}
	}
}

// owners lists those that take themselves for the owner.
func (w *world) owners() []*coordinator {
	var owners []*coordinator
	for _, c := range w.coordinators {
		if c.leading && !c.down {
			owners = append(owners, c)
		}
	}
	return owners
}

func (c *coordinator) append(entries []*format.Entry, stored func()) {
	c.appending = true
	f := frame{epoch: c.epoch, entries: entries, bytes: c.follow(entries, c.sequence+1)}
	f.checkpoint = max(c.checkpoint, c.live.From())
	c.work = append(c.work, c.spawn(func(p *process) {
		switch err := fence.Append(appending{p, c, f}, c.sequence+1); {
		case p.dead:
		case errors.Is(err, fence.ErrFenced):
			c.marks["an owner that is fenced"]++
			c.after(0, c.crash)
		case p.sleep(max(0, c.pausedUntil-c.now)):
			c.sequence++
			c.appending, c.checkpoint = false, f.checkpoint
			stored()
		}
	}))
}

// step gives the engine an input, once the process runs.
func (c *coordinator) step(input func(now time.Time)) {
	if c.down || !c.leading {
		return
	}
	if c.now < c.pausedUntil {
		c.after(c.pausedUntil-c.now, func() { c.step(input) })
		return
	}
	if c.epoch != c.journal.owner() {
		c.marks["two owners at once"]++
	}
	input(c.clock())
	out := c.engine.Take()
	c.queue = append(c.queue, out.Entries...)
	for _, effect := range out.Effects {
		c.carryOut(effect)
	}
	if len(c.queue) > 0 && !c.appending {
		// A frame may end after any entry.
		count := pick(c.world, len(c.queue), len(c.queue), 1+c.random.IntN(len(c.queue)))
		entries := c.queue[:count:count]
		c.queue = c.queue[count:]
		c.append(entries, func() {
			c.step(func(now time.Time) {
				c.archive.add(entries, c.now)
				c.engine.Durable(now, entries, c.sequence)
				c.readStore()
			})
		})
	}
	if next := c.engine.Deadline(); !next.IsZero() && (c.timerAt.IsZero() || next.Before(c.timerAt)) {
		c.timerAt = next
		c.after(max(0, next.Sub(c.clock())), func() {
			if c.timerAt.Equal(next) {
				c.timerAt = time.Time{}
				c.step(c.engine.Tick)
			}
		})
	}
}

func (c *coordinator) carryOut(effect kernel.Effect) {
	switch effect := effect.(type) {
	case *kernel.Send:
		c.checkSend(effect)
		if c.loses("coordinator "+c.epoch, effect.Agent, &effect.Record) {
			return
		}
		if effect.Agent == protocol.Publisher {
			c.publish(effect.Record)
		} else {
			c.agent(effect.Agent).deliver(effect)
		}
	case *kernel.Reply:
		c.respond(effect.To, effect.Response)
	case *kernel.Recall:
		c.respond(effect.To, effect.Response(c.archive.attempts[effect.Pointer.Attempt].Finished))
	case *kernel.CloseJob:
		c.work = append(c.work, c.spawn(func(p *process) { closeJob(p, effect) }))
	case *kernel.Note:
		c.marks["event "+string(effect.Event.Kind)]++
	}
}

func closeJob(p *process, job *kernel.CloseJob) {
	commits := p.call(&protocol.Request{Verb: protocol.VerbJobCommits, Job: &job.Run, JobOp: &protocol.JobRequest{Fence: true}})
	if commits.Job != nil {
		p.call(&protocol.Request{Verb: protocol.VerbJobDone, Job: &job.Run, JobOp: &protocol.JobRequest{Progress: commits.Job.Progress}})
	}
}

func (c *coordinator) publish(r protocol.Record) {
	answer := protocol.Record{Kind: protocol.KindAck, BranchKey: r.BranchKey, Answers: r.Kind, Outcome: protocol.Committed}
	if r.Kind == protocol.KindRollback {
		answer.Outcome = protocol.RolledBack
	}
	messages, _ := format.Messages(&r)
	for _, message := range messages {
		if first, seen := c.published[message.Subject]; seen && first != r.Attempt {
			c.fail("the message of %s was published by two attempts", message.Subject)
		}
		c.published[message.Subject] = r.Attempt
	}
	c.transmit(func() { c.step(func(now time.Time) { c.engine.Receive(now, protocol.Publisher, &answer) }) })
}

// fromAgent delivers a record to one of the owners, as they share the consumer.
func (w *world) fromAgent(agent string, r protocol.Record) {
	if _, finished := w.finished[r.Attempt]; finished {
		// What it writes this late is swept with the agent's next work.
		delete(w.agentOf, r.BranchKey)
	}
	if w.loses(agent, "coordinator", &r) {
		return
	}
	w.transmit(func() {
		if owners := w.owners(); len(owners) > 0 {
			c := pick(w, owners...)
			c.step(func(now time.Time) { c.engine.Receive(now, agent, &r) })
		}
	})
}

// loses logs a record, and reports whether the script has it lost.
func (w *world) loses(from, to string, r *protocol.Record) bool {
	if w.trace != nil {
		line, _ := codec.Encode(r)
		w.log("%s to %s: %s", from, to, line)
	}
	return w.script != nil && w.script.sent(from, to, r)
}

type reply = protocol.Response

func (w *world) respond(to string, response protocol.Response) {
	w.transmit(func() {
		if receive := w.inbox[to]; receive != nil {
			receive(response)
		}
	})
}

// call repeats a request until it is answered, as package rpc does. If the process dies first, the
// response has an error.
func (p *process) call(request *protocol.Request) protocol.Response {
	w := p.world
	if request.Ref == "" {
		request.Ref = "r" + strconv.Itoa(w.next())
	}
	if w.traced {
		request.Traceparent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	}
	var response *protocol.Response
	cut := false
	for response == nil {
		if p.dead {
			return protocol.Response{Error: &protocol.Error{Code: protocol.CodeUnknown, Cause: errDead}}
		}
		needsDate := request.SinceMillis == 0 && (request.Verb == protocol.VerbSubmit || request.Verb == protocol.VerbCommit)
		if w.forgets() && needsDate && len(w.owners()) > 0 {
			request.SinceMillis = epoch.Add(w.now).UnixMilli()
		}
		to, wake := strconv.Itoa(w.next()), p.waker()
		w.inbox[to] = func(got reply) {
			if w.expiring && w.strikes(0.3) {
				w.marks["an initiator whose link is cut"]++
				cut = true
				return
			}
			if got.NowMillis != 0 {
				w.marks["work that may have been forgotten"]++
			}
			if got.Error != nil && got.Error.Code == protocol.CodeBusy && w.limit > 0 {
				// The caller tries again.
				w.marks["a store that is too full for new work"]++
				return
			}
			response = &got
			wake()
		}
		sent := *request
		w.transmit(func() {
			// A copy has a date if it can arrive, as its sender would otherwise be told that nobody listens.
			if w.forgets() && sent.SinceMillis == 0 && (sent.Verb == protocol.VerbSubmit || sent.Verb == protocol.VerbCommit) {
				return
			}
			for _, c := range w.owners() {
				copied := sent
				c.step(func(now time.Time) { c.engine.Request(now, &copied, to) })
			}
		})
		p.sleep(linkTimeout / 2)
		delete(w.inbox, to)
		if cut && response == nil {
			p.sleep(w.upTo(2 * w.retention()))
		}
		cut = false
	}
	if w.trace != nil {
		asked, _ := codec.Encode(request)
		answered, _ := codec.Encode(response)
		w.log("%s was answered %s", asked, answered)
	}
	if w.script != nil {
		w.script.answered(request, response)
	}
	return *response
}
