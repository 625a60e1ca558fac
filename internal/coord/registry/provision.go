package registry

import (
	"context"
	"encoding/json"
	"errors"
	"slices"

	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Agents create no streams or consumers, so they need no permission to do so. A coordinator creates them for each
// new replica, and again whenever a replica asks for a reply.

const maxReplies = 8

func (r *Registry) enqueue(ctx context.Context, a *agent, heard announcement, reply string) {
	i := slices.IndexFunc(a.queue, func(queued announcement) bool { return queued.Replica == heard.Replica })
	if i < 0 {
		i = len(a.queue)
		a.queue = append(a.queue, heard)
	}
	queued := &a.queue[i]
	queued.Announcement, queued.deaf = heard.Announcement, queued.deaf && heard.deaf
	if reply != "" {
		queued.replies = append(queued.replies[max(0, len(queued.replies)+1-maxReplies):], reply)
	}
	if !a.busy {
		a.busy = true
		r.work.Go(func() { r.provisionAll(ctx, a) })
	}
}

func (r *Registry) provisionAll(ctx context.Context, a *agent) {
	r.mu.Lock()
	isNew := a.declaration.Name == ""
	r.mu.Unlock()
	// A standby has not read the stored declarations, and without them would bind the agent to any database.
	unread := isNew && r.Load(ctx) != nil
	for {
		r.mu.Lock()
		if unread {
			// The replicas ask again.
			a.queue = nil
		}
		if a.busy = len(a.queue) > 0 && ctx.Err() == nil; !a.busy {
			r.mu.Unlock()
			return
		}
		next := a.queue[0]
		a.queue = a.queue[1:]
		a.inherit(&next.Declaration)
		if refusal := a.checkDatabase(next.Announcement); refusal != nil {
			r.mu.Unlock()
			r.refuse(next.Announcement, refusal, next.replies...)
			continue
		}
		redeclares := a.redeclares(next.Announcement)
		_, known := a.replicas[next.Replica]
		// A replica that asks again may have found the store wiped.
		save := redeclares || (known && next.Replica == a.declaredBy)
		if next.deaf {
			// A replica that cannot read must not replace the declaration of replicas that work.
			save = a.declaration.Name == ""
		}
		r.mu.Unlock()
		r.provision(ctx, a, next, save)
	}
}

func (r *Registry) provision(ctx context.Context, a *agent, next announcement, save bool) {
	err := r.link.EnsureAgent(ctx, next.Declaration.Name, next.Replica, r.storage)
	if err == nil && save {
		err = r.link.SaveDeclaration(ctx, next.Declaration)
	}
	var refusal *protocol.Error
	if err != nil {
		// The replica asks again. Another coordinator may answer it meanwhile.
		if ctx.Err() == nil {
			r.logger.Warn("an agent cannot be registered yet", "agent", next.Declaration.Name, "error", err)
		}
		if !errors.Is(err, jetstream.ErrIncompatible) {
			return
		}
		refusal = protocol.Errorf(protocol.CodeUnavailable, "", "%s", err)
	} else {
		r.admit(a, next, save)
	}
	for _, reply := range next.replies {
		r.reply(reply, refusal)
	}
}

func (r *Registry) admit(a *agent, next announcement, save bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if save {
		a.declaration = next.Declaration
	}
	if next.deaf || next.Replica == a.left {
		if save {
			r.changed(a)
		}
		return
	}
	_, known := a.replicas[next.Replica]
	if _, rivalAlive := a.replicas[a.declaredBy]; save || (!rivalAlive || next.Replica > a.declaredBy) {
		a.declaredBy = next.Replica
	}
	a.note(next.Announcement)
	if !known {
		r.logger.Info("a replica of an agent is online", "agent", next.Declaration.Name, "replicas", len(a.replicas))
	}
	r.changed(a)
}

// refuse answers a replica that asks to be registered. Its heartbeats need no answer.
func (r *Registry) refuse(heard protocol.Announcement, refusal *protocol.Error, replies ...string) {
	for _, reply := range replies {
		if reply != "" && refusal.Code != protocol.CodeBusy {
			r.logger.Warn("a replica was turned away", "agent", heard.Declaration.Name, "error", refusal)
		}
		r.reply(reply, refusal)
	}
}

// offerRelay answers a replica that cannot reach JetStream's API, as on a leaf node.
func (r *Registry) offerRelay(name, reply string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped || subjects.CheckAgent(name) != nil || !r.link.Namespace().IsReplySubject(reply) {
		return
	}
	a := r.agent(name)
	if a.relay == nil {
		var err error
		if a.relay, err = r.link.NewRelay(name); err != nil {
			return
		}
	}
	a.relay.Offer(reply)
}

func (r *Registry) reply(to string, refusal *protocol.Error) {
	if !r.link.Namespace().IsReplySubject(to) {
		return
	}
	data, _ := json.Marshal(protocol.Response{Error: refusal}) //nolint:errchkjson // Plain fields.
	_ = r.link.Conn().Publish(to, data)
}
