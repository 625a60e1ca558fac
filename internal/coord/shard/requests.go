package shard

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/coord/registry"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/internal/wire/feature"
	"github.com/syncpoint-go/syncpoint/internal/wire/rpc"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// subscribe starts serving the requests of initiators and operators. It uses no queue group: while a deposed owner is
// still running, both owners get each request, and only the owner that can append answers.
func (o *owner) subscribe() (unsubscribe func(), err error) {
	namespace, conn := o.Link.Namespace(), o.Link.Conn()
	initiators, initiatorErr := rpc.Serve(conn, namespace.Request(o.number), func(msg *nats.Msg) { o.receiveRequest(msg, false) })
	operators, operatorErr := rpc.Serve(conn, namespace.Operate(o.number), func(msg *nats.Msg) { o.receiveRequest(msg, true) })
	return func() {
		_ = initiators.Unsubscribe()
		_ = operators.Unsubscribe()
	}, errors.Join(initiatorErr, operatorErr)
}

func (o *owner) receiveRequest(msg *nats.Msg, operator bool) {
	if !o.Link.Namespace().IsReplySubject(msg.Reply) {
		return
	}
	if o.monitor.full.Load() == nil {
		o.monitor.spend(len(msg.Data))
	}
	request := &protocol.Request{}
	if err := o.parseRequest(msg.Data, request, operator); err != nil {
		o.reply(msg.Reply, &protocol.Response{Error: protocol.Errorf(protocol.CodeInvalid, "", "%s", err)})
		return
	}
	switch {
	case request.Verb == protocol.VerbAgents:
		o.listAgents(msg.Reply)
	case request.Verb == protocol.VerbQueue:
		o.step(func(time.Time) { o.read(func() { o.describeQueue(msg.Reply) }) })
	case request.Verb == protocol.VerbJobOpen && request.JobOp != nil:
		o.handleChecked(request, msg.Reply, func() error { return o.checkNotifyObject(o.term, request.JobOp.Options.Notify) })
	case o.hasUncheckedMessages(request):
		o.handleChecked(request, msg.Reply, func() error { return o.checkMessages(request) })
	default:
		o.handleRequest(request, msg.Reply)
	}
}

// hasUncheckedMessages reports whether the request's messages must be checked against JetStream. Enqueued work that
// already has a problem will not run, so it needs no check.
func (o *owner) hasUncheckedMessages(request *protocol.Request) bool {
	if request.Transaction == nil || (request.Queued != nil && request.Queued.Problem != "") {
		return false
	}
	return !o.publisher.knows(request.Transaction.Publish)
}

// handleChecked handles a request after a check that needs JetStream. If the check cannot be carried out, the request
// gets no answer, and its sender repeats it.
func (o *owner) handleChecked(request *protocol.Request, reply string, check func() error) {
	o.step(func(time.Time) {
		o.read(func() {
			err := check()
			if refusal, ok := errors.AsType[*protocol.Error](err); ok {
				o.reply(reply, &protocol.Response{Error: refusal})
			} else if err == nil {
				o.handleRequest(request, reply)
			}
		})
	})
}

func (o *owner) listAgents(reply string) {
	response, agents := &protocol.Response{}, o.Registry.Agents()
	o.step(func(time.Time) {
		agents = slices.DeleteFunc(agents, func(a registry.Agent) bool { return o.engine.IsRetired(a.Name) })
	})
	for _, a := range agents {
		response.Agents = append(response.Agents, protocol.AgentStatus{
			Declaration: a.Declaration, Online: len(a.Replicas) > 0, Replicas: len(a.Replicas), LastSeen: a.LastSeen,
		})
	}
	o.reply(reply, response)
}

func (o *owner) parseRequest(data []byte, request *protocol.Request, operator bool) error {
	const maxTraceBytes = 1024
	if err := codec.Decode(data, request); err != nil {
		return fmt.Errorf("the request is not valid JSON: %w", err)
	}
	request.Verb = feature.Unguard(request.Verb)
	if len(request.Traceparent)+len(request.Tracestate) > maxTraceBytes {
		request.Trace, request.Traced = protocol.Trace{}, false
	}
	switch name := routedBy(request); {
	case request.Version != protocol.Version:
		return fmt.Errorf("the request has version %d, and this release reads %d", request.Version, protocol.Version)
	case request.Verb.Operator() && !operator:
		return fmt.Errorf("%s is an operator's verb: send it to %s", request.Verb, o.Link.Namespace().Operate(o.number))
	case name != "" && subjects.Shard(name, o.Shards) != o.number:
		return fmt.Errorf("%.200q belongs to shard %d of %d, not to shard %d", name, subjects.Shard(name, o.Shards), o.Shards, o.number)
	}
	return nil
}

// routedBy returns the id or job name that must hash to this shard, or "" if the request is not routed by a name.
func routedBy(request *protocol.Request) string {
	switch {
	case request.Verb == protocol.VerbJobOpen && request.Job != nil:
		return request.Job.Name
	case request.Attempt != "" || request.Superior != nil:
		return ""
	case request.Transaction != nil:
		return cmp.Or(request.Transaction.ID, request.ID)
	}
	return request.ID
}

func (o *owner) handleRequest(request *protocol.Request, reply string) {
	unknown := false
	o.step(func(now time.Time) {
		unknown = !o.engine.Knows(request)
		if !unknown {
			o.dispatch(now, request, reply)
		}
	})
	// While agents are still registering, a refusal for an unknown agent or operation may be wrong. The request is then
	// dropped, and its sender repeats it.
	if unknown && !o.Registry.Settling() {
		o.step(func(now time.Time) { o.dispatch(now, request, reply) })
	}
}

func (o *owner) dispatch(now time.Time, request *protocol.Request, reply string) {
	switch request.Verb {
	case protocol.VerbInfo:
		status := o.engine.Status(now)
		status.Shards, status.Owner = o.Shards, o.Peers.Name()
		o.reply(reply, &protocol.Response{Info: &status, NowMillis: now.UnixMilli()})
		return
	case protocol.VerbTrouble:
		o.reply(reply, &protocol.Response{Trouble: o.engine.Trouble(now)})
		return
	case protocol.VerbList:
		filter := *cmp.Or(request.Filter, &protocol.Filter{})
		filter.Limit = min(cmp.Or(max(0, filter.Limit), defaultPageSize), protocol.MaxPageSize)
		o.engine.List(now, filter, reply)
		return
	}
	if o.engine.Defers(request) {
		if len(o.early) < maxEarly {
			o.early = append(o.early, earlyRequest{request, reply})
		}
		return
	}
	work := request.Transaction
	starts := (request.Verb == protocol.VerbSubmit || request.Verb == protocol.VerbBegin) &&
		work != nil && request.Superior == nil && !o.engine.Holds(work.ID)
	if starts && o.draining {
		// The next owner gets the repeat.
		return
	}
	caller := kernel.Caller{Request: request, Reply: reply}
	if starts && !request.Traced && !o.hasResult(work.ID) {
		request.Trace, caller.Root = o.spans.StartRoot(tracing.SpanName(work), work.ID, request.Trace, now)
	}
	o.engine.Handle(now, caller)
	if caller.Root != nil && !o.engine.Holds(work.ID) {
		o.spans.EndRoot(request.Trace, "", now)
	}
}

func (o *owner) hasResult(id string) bool {
	_, archived := o.archive.ByID(id)
	return archived
}

// earlyRequest is a request that came during the recovery window. The owner keeps it and handles it when the window
// ends, so that the answer need not wait for a repeat.
type earlyRequest struct {
	request *protocol.Request
	reply   string
}

const maxEarly = 1024

func (o *owner) dispatchEarly(now time.Time) {
	if early := o.early; len(early) > 0 && !o.engine.Defers(early[0].request) {
		o.early = nil
		for _, e := range early {
			o.dispatch(now, e.request, e.reply)
		}
	}
}

func (o *owner) reply(to string, response *protocol.Response) {
	data, err := codec.Encode(response)
	if len(data) > jetstream.MaxJournalFrameBytes && response.Result != nil {
		response.Result = new(format.ShrunkResult(*response.Result))
		data, err = codec.Encode(response)
	}
	if err == nil && o.Link.Conn().IsConnected() {
		err = o.Link.Conn().Publish(to, data)
	}
	if err != nil && !errors.Is(err, nats.ErrConnectionClosed) {
		o.Logger.Warn("a response cannot be sent", "error", err)
	}
}

func (o *owner) notify(notice protocol.Notice) {
	level := slog.LevelWarn
	if notice.Kind == protocol.NoticeDamage || notice.Kind == protocol.NoticeJournal {
		level = slog.LevelError
	}
	o.Logger.Log(o.term, level, notice.Message,
		"notice", notice.Kind, "id", notice.ID, "trace_id", notice.TraceID, "agent", notice.Agent, "repeats", notice.Repeats)
	o.publishNotice(notice)
}

func (o *owner) publishNotice(notice protocol.Notice) {
	if data, err := codec.Encode(&notice); err == nil {
		_ = o.Link.Conn().Publish(o.Link.Namespace().Notice(), data)
	}
}
