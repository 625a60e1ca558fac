package shard

import (
	"fmt"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/engine"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// publisher plays the agent that publishes a transaction's messages.
type publisher struct {
	slots chan struct{}

	mu sync.Mutex
	// checked has the subjects that a stream took when last asked, and running the branches
	// that are being published.
	checked map[string]time.Time
	running map[protocol.BranchKey]bool
}

const (
	maxPublishing = 64
	maxChecked    = 10_000
	checkedFor    = 10 * time.Second
)

func (p *publisher) knows(messages []protocol.Message) bool {
	if len(messages) == 0 {
		return true
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, message := range messages {
		if time.Since(p.checked[message.Subject]) > checkedFor {
			return false
		}
	}
	return true
}

func (p *publisher) learn(subject string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.checked == nil || len(p.checked) >= maxChecked {
		p.checked = map[string]time.Time{}
	}
	p.checked[subject] = time.Now()
}

// mark reports whether it changed the mark.
func (p *publisher) mark(key protocol.BranchKey, running bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.running == nil {
		p.running = map[protocol.BranchKey]bool{}
	}
	changed := p.running[key] != running
	if p.running[key] = running; !running {
		delete(p.running, key)
	}
	return changed
}

// checkMessages refuses, before any work, messages that could not be published after the commit.
func (o *owner) checkMessages(request *protocol.Request) error {
	work := request.Transaction
	if len(work.Publish) > protocol.MaxCalls {
		return work.Validate()
	}
	for i, message := range work.Publish {
		if o.publisher.knows(work.Publish[i : i+1]) {
			continue
		}
		if err := o.Link.CheckSubject(o.term, message.Subject); err != nil {
			if request.Verb == protocol.VerbSubmit && o.hasRun(work.ID) {
				// Its first result stands, whatever has become of the stream.
				return nil
			}
			return err
		}
		o.publisher.learn(message.Subject)
	}
	return nil
}

func (o *owner) hasRun(id string) (held bool) {
	o.step(func(time.Time) { held = o.engine.Holds(id) })
	_, archived := o.archive.ByID(id)
	return held || archived
}

// publish answers a record as an agent would. The caller holds the lock.
func (o *owner) publish(r *protocol.Record) {
	if !o.publisher.mark(r.BranchKey, true) {
		return
	}
	o.work.Go(func() {
		answer := protocol.Record{Kind: protocol.KindAck, BranchKey: r.BranchKey, Answers: r.Kind, Outcome: protocol.Committed}
		if r.Kind == protocol.KindRollback {
			answer.Outcome = protocol.RolledBack
		}
		if err := o.publishAll(r); err != nil {
			answer.Kind, answer.Outcome = protocol.KindFailure, ""
			answer.Reason = &protocol.Reason{Code: protocol.ReasonFailed, Message: err.Error()}
		}
		o.step(func(now time.Time) {
			o.publisher.mark(r.BranchKey, false)
			o.engine.Receive(now, protocol.Publisher, &answer)
		})
	})
}

func (o *owner) publishAll(r *protocol.Record) error {
	select {
	case o.publisher.slots <- struct{}{}:
		defer func() { <-o.publisher.slots }()
	case <-o.term.Done():
		return o.term.Err()
	}
	messages, err := engine.Messages(r)
	for i := 0; i < len(messages) && err == nil; i++ {
		err = o.Link.Publish(o.term, messages[i], fmt.Sprintf("%s.%d", r.Attempt, i), r.Trace)
	}
	return err
}
