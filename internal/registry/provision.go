package registry

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Agents make no streams or consumers, so they need no rights to. A coordinator does it
// for each new replica, and again whenever a replica asks for a reply.

const maxReplies = 8

func (a *agent) enqueue(heard protocol.Announcement, reply string) {
	i := slices.IndexFunc(a.queue, func(queued announcement) bool { return queued.Replica == heard.Replica })
	if i < 0 {
		i, a.queue = len(a.queue), append(a.queue, announcement{})
	}
	queued := &a.queue[i]
	queued.Announcement = heard
	if reply != "" {
		queued.replies = append(queued.replies[max(0, len(queued.replies)+1-maxReplies):], reply)
	}
}

func (r *Registry) provisionAll(ctx context.Context, a *agent) {
	for {
		r.mu.Lock()
		if a.busy = len(a.queue) > 0 && ctx.Err() == nil; !a.busy {
			r.mu.Unlock()
			return
		}
		next := a.queue[0]
		a.queue = a.queue[1:]
		redeclares := a.redeclares(next.Announcement)
		_, known := a.replicas[next.Replica]
		// A replica that asks again may have found the store wiped.
		save := redeclares || (known && next.Replica == a.declaredBy)
		r.mu.Unlock()
		r.provision(ctx, a, next, save)
	}
}

func (r *Registry) provision(ctx context.Context, a *agent, next announcement, save bool) {
	err := r.link.EnsureAgent(ctx, next.Declaration.Name, next.Replica, r.storage)
	if err == nil && save {
		err = r.link.SaveDeclaration(ctx, next.Declaration)
	}
	if err != nil {
		// The replica asks again. Another coordinator may answer it meanwhile.
		if ctx.Err() == nil {
			r.logger.Warn("an agent cannot be registered yet", "agent", next.Declaration.Name, "error", err)
		}
		return
	}
	r.mu.Lock()
	_, known := a.replicas[next.Replica]
	if _, rivalAlive := a.replicas[a.declaredBy]; save || (!rivalAlive || next.Replica > a.declaredBy) {
		a.declaredBy = next.Replica
	}
	if save {
		a.declaration = next.Declaration
	}
	a.replicas[next.Replica], a.lastSeen = time.Now(), time.Now()
	if !known {
		r.logger.Info("a replica of an agent is online", "agent", next.Declaration.Name, "replicas", len(a.replicas))
	}
	r.changed(a)
	r.mu.Unlock()
	for _, reply := range next.replies {
		r.reply(reply, nil)
	}
}

func (r *Registry) reply(to string, refusal *protocol.Error) {
	if !r.link.Namespace().IsReplySubject(to) {
		return
	}
	data, _ := json.Marshal(protocol.Response{Error: refusal}) //nolint:errchkjson // Plain fields.
	_ = r.link.Conn().Publish(to, data)
}
