package shard

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// publisher acts as the agent that publishes a transaction's messages.
type publisher struct {
	slots chan struct{}
	// sending has the branches whose messages are being published, or whose publishing failed partway.
	sending map[protocol.BranchKey]*sending

	mu sync.Mutex
	// checked caches the subjects that a stream accepted at the latest check.
	checked map[string]checkedSubject
}

type checkedSubject struct {
	at       time.Time
	maxBytes int
}

// sending is the progress of publishing one branch's messages. The owner's lock guards it, except that the publishing
// goroutine owns next and failed while running is set.
type sending struct {
	running bool
	// next is the index of the next message, so that a retry does not publish the earlier messages again.
	next int
	// failed says that the latest try failed.
	failed bool
}

const (
	maxPublishing = 64
	maxChecked    = 10_000
	checkedFor    = 10 * time.Second
)

// knows reports whether a recent check has shown that a stream accepts each message's subject and size.
func (p *publisher) knows(messages []protocol.Message) bool {
	if len(messages) == 0 {
		return true
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, message := range messages {
		if checked := p.checked[message.Subject]; time.Since(checked.at) > checkedFor || jetstream.SizeOf(message) > checked.maxBytes {
			return false
		}
	}
	return true
}

func (p *publisher) learn(subject string, maxBytes int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.checked == nil || len(p.checked) >= maxChecked {
		p.checked = map[string]checkedSubject{}
	}
	p.checked[subject] = checkedSubject{at: time.Now(), maxBytes: maxBytes}
}

// checkMessages returns an error, before any work is done, if the request's messages could not be published after the
// commit.
func (o *owner) checkMessages(request *protocol.Request) error {
	work := request.Transaction
	if len(work.Publish) > protocol.MaxCalls {
		return work.Validate()
	}
	err := o.checkPublishable(work.ID, work.Publish)
	// An error says that nothing changed, so the repeat of a request that was accepted must not get one.
	isNew := false
	if err != nil {
		o.step(func(time.Time) { isNew = o.engine.TakesWork(request) })
	}
	if isNew {
		return err
	}
	return nil
}

// checkTurn checks the messages in a function's answer, and then passes the answer to the engine. If the messages
// cannot be published, it passes a failure instead. The caller holds the lock.
func (o *owner) checkTurn(agent string, r protocol.Record) {
	o.read(func() {
		if r.Turn.Validate() == nil {
			if err := o.checkPublishable("", r.Turn.Publish); err != nil {
				r.Kind, r.Turn = protocol.KindFailure, nil
				r.Reason = &protocol.Reason{Code: protocol.ReasonFailed, Message: "the function's messages: " + err.Error()}
			}
		}
		o.step(func(now time.Time) { o.engine.Receive(now, agent, &r) })
	})
}

func (o *owner) checkPublishable(id string, messages []protocol.Message) error {
	for i, message := range messages {
		if o.publisher.knows(messages[i : i+1]) {
			continue
		}
		maxBytes, err := o.Link.CheckSubject(o.term, message.Subject)
		if err == nil {
			o.publisher.learn(message.Subject, maxBytes)
		}
		if size := jetstream.SizeOf(message); err == nil && size > maxBytes {
			err = protocol.Errorf(protocol.CodeInvalid, id,
				"message %d is too large: up to %d bytes with its headers, and its stream takes %d", i+1, size, maxBytes)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// publish publishes a record's messages in the background, and answers the engine as an agent would. The caller holds
// the lock.
func (o *owner) publish(r *protocol.Record) {
	s := o.publisher.sending[r.BranchKey]
	if s == nil {
		s = &sending{}
		o.publisher.sending[r.BranchKey] = s
	}
	if s.running {
		return
	}
	s.running = true
	o.work.Go(func() {
		answer := protocol.Record{Kind: protocol.KindAck, BranchKey: r.BranchKey, Answers: r.Kind, Outcome: protocol.Committed}
		if r.Kind == protocol.KindRollback {
			answer.Outcome = protocol.RolledBack
		}
		if err := o.publishAll(r, s); err != nil {
			answer.Kind, answer.Outcome = protocol.KindFailure, ""
			answer.Reason = &protocol.Reason{Code: protocol.ReasonFailed, Message: err.Error()}
		}
		o.step(func(now time.Time) {
			s.running = false
			if answer.Kind == protocol.KindAck {
				delete(o.publisher.sending, r.BranchKey)
			}
			o.engine.Receive(now, protocol.Publisher, &answer)
		})
	})
}

func (o *owner) publishAll(r *protocol.Record, s *sending) error {
	select {
	case o.publisher.slots <- struct{}{}:
		defer func() { <-o.publisher.slots }()
	case <-o.term.Done():
		return o.term.Err()
	}
	messages, err := format.Messages(r)
	if err == nil && s.failed && s.next < len(messages) {
		// Check the stream before a retry. If it has been changed to no_ack, it would store another copy at each try.
		_, err = o.Link.CheckSubject(o.term, messages[s.next].Subject)
		if !errors.Is(err, protocol.ErrInvalid) {
			err = nil
		}
	}
	for s.next < len(messages) && err == nil {
		if err = o.Link.Publish(o.term, messages[s.next], fmt.Sprintf("%s.%d", r.Attempt, s.next), r.Trace); err == nil {
			s.next++
		}
	}
	s.failed = err != nil
	return err
}
