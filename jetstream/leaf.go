package jetstream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// A leaf node's link carries messages and acknowledgements, but it carries JetStream's API only under the name of
// a domain. An agent that is given no domain sends its pull requests through a coordinator. The frames still come
// straight from the stream.

// DomainAdvice returns the advice that is appended to the errors of a process that may be on the wrong side of a
// leaf node's link.
func DomainAdvice() string {
	return "on a leaf node, name the JetStream domain that has the streams " +
		"with --js-domain, js_domain in an agent file, or JetStreamDomain in Go"
}

// ErrCannotRead says that a consumer exists, and that this connection does not reach it.
var ErrCannotRead = errors.New("the agent's stream cannot be read from here")

const relayHeader = "Syncpoint-Relay"

// CheckDomain checks the name of a JetStream domain, which may be empty.
func CheckDomain(domain string) error {
	if strings.ContainsFunc(domain, func(c rune) bool { return c <= ' ' || c == '.' || c == '*' || c == '>' }) {
		return protocol.Errorf(protocol.CodeInvalid, "",
			"the JetStream domain is %.80q: write the `domain` of the servers' jetstream block, "+
				"which has no dot, space or wildcard", domain)
	}
	return nil
}

// isOwnConsumer reports whether the agent itself reads the consumer, and not a shard.
func isOwnConsumer(name string) bool {
	return name == subjects.AgentConsumer("") || name == subjects.AgentConsumer(strings.TrimPrefix(name, "replica-"))
}

func (l *Link) apiPrefix() string {
	if l.domain == "" {
		return natsjs.DefaultAPIPrefix
	}
	return "$JS." + l.domain + ".API."
}

// IsAbsent reports whether the error means that no JetStream answers this connection's requests.
func IsAbsent(err error) bool {
	return errors.Is(err, nats.ErrNoResponders) ||
		errors.Is(err, natsjs.ErrJetStreamNotEnabled) ||
		errors.Is(err, natsjs.ErrJetStreamNotEnabledForAccount)
}

// Relay passes one agent's pulls on to JetStream, and nothing else.
type Relay struct {
	link  *Link
	inbox string
	sub   *nats.Subscription
}

// NewRelay makes a Relay, which must be closed. It listens on an inbox whose name is disclosed only to connections
// that may announce the agent.
func (l *Link) NewRelay(agent string) (*Relay, error) {
	r := &Relay{link: l, inbox: l.conn.NewInbox() + "."}
	stream := l.namespace.AgentStream(agent)
	var err error
	r.sub, err = l.conn.Subscribe(r.inbox+">", func(msg *nats.Msg) {
		request := strings.TrimPrefix(msg.Subject, r.inbox)
		verb, consumer, _ := strings.Cut(request, "."+stream+".")
		if isOwnConsumer(consumer) && (verb == "CONSUMER.INFO" || verb == "CONSUMER.MSG.NEXT") && l.namespace.IsReplySubject(msg.Reply) {
			_ = l.conn.PublishRequest(l.apiPrefix()+request, msg.Reply, msg.Data)
		}
	})
	if err != nil {
		return nil, fmt.Errorf("relay the pulls of agent %s: %w", agent, err)
	}
	return r, nil
}

// Offer answers an agent's request for a relay, which is an announcement without a body.
func (r *Relay) Offer(reply string) {
	_ = r.link.conn.PublishMsg(&nats.Msg{Subject: reply, Header: nats.Header{relayHeader: {r.inbox}}, Data: []byte("{}")})
}

// Close ends the relay.
func (r *Relay) Close() { _ = r.sub.Unsubscribe() }

// agentConsumer finds one of an agent's own consumers, through a relay if there is no other way. It also returns
// the API prefix under which the consumer was found.
func (l *Link) agentConsumer(ctx context.Context, agent, name string) (natsjs.Consumer, string, error) {
	stream := l.namespace.AgentStream(agent)
	consumer, err := l.js.Consumer(ctx, stream, name)
	if l.domain != "" || !IsAbsent(err) && !errors.Is(err, natsjs.ErrStreamNotFound) {
		return consumer, l.apiPrefix(), err
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	offer, relayErr := l.conn.RequestWithContext(ctx, l.namespace.Announce(agent), nil)
	if relayErr != nil {
		return nil, "", err
	}
	prefix := offer.Header.Get(relayHeader)
	relayed, relayErr := natsjs.NewWithAPIPrefix(l.conn, prefix, natsjs.WithDefaultTimeout(requestTimeout))
	if relayErr == nil {
		consumer, relayErr = relayed.Consumer(ctx, stream, name)
	}
	if relayErr != nil && errorCode(relayErr) == 0 {
		// The relay is out of reach too, as from another account.
		return nil, "", err
	}
	return consumer, prefix, relayErr
}

// tryPull checks that pull requests are answered, which a permission or an import alone can prevent. It sends a
// malformed request, which the server refuses, so no frame is consumed.
func (l *Link) tryPull(ctx context.Context, prefix, agent, consumer string) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	subject := prefix + "CONSUMER.MSG.NEXT." + l.namespace.AgentStream(agent) + "." + consumer
	if _, err := l.conn.RequestWithContext(ctx, subject, []byte("{")); err != nil {
		return fmt.Errorf("pull on %s: %w", subject, err)
	}
	return nil
}

// reachConsumer is agentConsumer and tryPull. Its error matches ErrCannotRead.
func (l *Link) reachConsumer(ctx context.Context, agent, name string) (natsjs.Consumer, error) {
	consumer, prefix, err := l.agentConsumer(ctx, agent, name)
	if err == nil {
		err = l.tryPull(ctx, prefix, agent, name)
	}
	if err == nil {
		return consumer, nil
	}
	if last := l.conn.LastError(); errors.Is(last, nats.ErrPermissionViolation) {
		return nil, fmt.Errorf("%w: give the login an agent's permissions: %w", ErrCannotRead, last)
	}
	if l.domain != "" {
		err = fmt.Errorf("domain %q: %w", l.domain, err)
	}
	return nil, fmt.Errorf("%w (%w): %s", ErrCannotRead, err, DomainAdvice())
}

// streamStoring returns the name of the stream that stores a subject's messages, in whichever JetStream, or the
// empty string. It publishes a message that expects another stream, because the refusal includes the real stream's
// name.
func (l *Link) streamStoring(ctx context.Context, subject string) string {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout/2)
	defer cancel()
	refusal, err := l.conn.RequestMsgWithContext(ctx, &nats.Msg{Subject: subject, Header: nats.Header{natsjs.ExpectedStreamHeader: {"~"}}})
	var ack natsjs.PubAck
	if err != nil || json.Unmarshal(refusal.Data, &ack) != nil {
		return ""
	}
	return ack.Stream
}

// checkOnlyJetStream refuses to begin a namespace that lives in another JetStream behind a leaf
// node's link. Both would store each append, and either might answer, so no fence would hold.
func (l *Link) checkOnlyJetStream(ctx context.Context) error {
	name := l.namespace.RegistryStream()
	isMissing := func() (bool, error) {
		_, err := l.js.Stream(ctx, name)
		if errors.Is(err, natsjs.ErrStreamNotFound) {
			return true, nil
		}
		return false, err
	}
	if missing, err := isMissing(); !missing {
		return err
	}
	if l.streamStoring(ctx, l.namespace.Layout()) != name {
		return nil
	}
	// Another coordinator may have made it just now.
	if missing, err := isMissing(); !missing {
		return err
	}
	return fmt.Errorf("%w: namespace %q has its streams in another JetStream than the one that answers here: %s",
		ErrIncompatible, l.namespace, DomainAdvice())
}
