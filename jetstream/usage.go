package jetstream

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"
)

// Usage is how full the store is, or a part of it that has a limit of its own, in bytes.
type Usage struct {
	Used uint64
	// Limit is zero if none is known.
	Limit uint64
	// Holder names what has the limit, and Mend says how to free space or raise the limit.
	Holder, Mend string
}

// Share is the part of the limit that is used, or zero if there is no limit.
func (u Usage) Share() float64 {
	if u.Limit == 0 {
		return 0
	}
	return float64(u.Used) / float64(u.Limit)
}

// IsFull reports whether new work must wait. A fifth of each limit is kept for finishing what was admitted.
func (u Usage) IsFull() bool { return u.Share() >= 0.8 }

// ServerUsage describes what a server stores for all of its accounts.
func ServerUsage(name string, used, limit int64) Usage {
	return Usage{
		Used: uint64(max(0, used)), Limit: uint64(max(0, limit)), Holder: "NATS server " + name + ", with all its accounts,",
		Mend: "raise its max_file_store, or remove other data from it",
	}
}

// StoreUsage reads the account's use of file storage. The limit is the lower of the account's limit and what the
// servers that hold the replicas may store together, ignoring whichever is unset.
func (l *Link) StoreUsage(ctx context.Context, storage Storage) (Usage, error) {
	replicas := max(1, storage.Replicas)
	tier, err := l.tier(ctx, replicas)
	if err != nil {
		return Usage{}, err
	}
	usage := Usage{
		Used: tier.Store, Limit: uint64(max(0, storage.MaxBytes)) * uint64(replicas),
		Holder: "JetStream", Mend: "raise max_file_store or the account's limit, or shorten --retention",
	}
	if own := uint64(max(0, tier.Limits.MaxStore)); own > 0 && (usage.Limit == 0 || own < usage.Limit) {
		usage.Limit = own
	}
	return usage, nil
}

// holdsWorkUp reports whether the stream, once it is full, stops work or loses events. An agent's
// stream that drops its oldest frames does neither.
func (l *Link) holdsWorkUp(c natsjs.StreamConfig) bool {
	role := l.roleOf(c.Name)
	return hasSizeLimit(c) && (role == roleJournal || role == roleEvents || role == roleAgent && c.Discard == natsjs.DiscardNew)
}

// noteLimit spares StreamUsage a request for each agent whose stream has no limit to watch.
func (l *Link) noteLimit(c natsjs.StreamConfig) {
	if l.roleOf(c.Name) == roleAgent {
		l.limited.Store(c.Name, l.holdsWorkUp(c))
	}
}

// StreamUsage reads how near one of the namespace's streams is to a limit that would hold work up.
func (l *Link) StreamUsage(ctx context.Context, name string) (Usage, error) {
	if limited, known := l.limited.Load(name); known && limited == false {
		return Usage{}, nil
	}
	stream, err := l.js.Stream(ctx, name)
	if errors.Is(err, natsjs.ErrStreamNotFound) {
		return Usage{}, nil
	}
	if err != nil {
		return Usage{}, err
	}
	return l.usageOf(stream.CachedInfo()), nil
}

// usageOf returns a stream's usage. It converts a limit on messages into the bytes that so many messages would
// take.
func (l *Link) usageOf(info *natsjs.StreamInfo) Usage {
	c, state := info.Config, info.State
	if !l.holdsWorkUp(c) {
		return Usage{}
	}
	usage := Usage{Used: state.Bytes, Limit: uint64(max(0, c.MaxBytes)), Holder: "stream " + c.Name}
	setting := "max_bytes"
	if c.MaxMsgs > 0 {
		const smallFrame = 256
		each := float64(smallFrame)
		if state.Msgs > 0 {
			each = float64(state.Bytes) / float64(state.Msgs)
		}
		if limit := uint64(min(each*float64(c.MaxMsgs), 1<<62)); usage.Limit == 0 || limit < usage.Limit {
			usage.Limit, setting = limit, "max_msgs"
			usage.Holder += fmt.Sprintf(", with %d of its %d messages,", state.Msgs, c.MaxMsgs)
		}
	}
	usage.Mend = "raise its " + setting
	if l.roleOf(c.Name) != roleAgent {
		usage.Mend += ", or shorten --retention"
	}
	return usage
}

// Refusal returns JetStream's error if it has just refused a write for lack of space in a server or the account,
// and otherwise nil. Without a server's monitoring port, that is the first sign that other accounts have filled
// the server.
func (l *Link) Refusal() error {
	// A write that was refused is tried again well within that time.
	if latest := l.refusal.Load(); latest != nil && time.Since(latest.at) < requestTimeout {
		return latest.err
	}
	return nil
}

type refusal struct {
	err error
	at  time.Time
}

// noteRefusal records a write that was refused for lack of space. It ignores users' streams, which may count
// against another tier, or against memory.
func (l *Link) noteRefusal(subject string, err error) {
	if code := errorCode(err); (code == codeServerFull || code == codeAccountFull) && strings.HasPrefix(subject, string(l.namespace)+".") {
		l.refusal.Store(&refusal{err: err, at: time.Now()})
	}
}
