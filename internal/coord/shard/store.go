package shard

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/jetstream"
)

// gauge has the store looked at again once requests may have filled a noticeable part of it.
type gauge struct {
	// allowance is the bytes of requests until the next look.
	allowance atomic.Int64
	due       chan struct{}
	// full is why no new work is taken, or nil.
	full atomic.Pointer[string]
}

func (g *gauge) spend(requestBytes int) {
	// About what the records and entries of a small transaction add to its request.
	const overhead = 4 << 10
	if g.allowance.Add(-int64(requestBytes+overhead)) < 0 {
		select {
		case g.due <- struct{}{}:
		default:
		}
	}
}

// Room is nil unless this coordinator owns the shard, and takes no new work as the store is full.
func (s *Shard) Room() error {
	s.mu.Lock()
	o := s.owner
	s.mu.Unlock()
	if o == nil {
		return nil
	}
	if reason := o.gauge.full.Load(); reason != nil {
		return fmt.Errorf("shard %d takes no new work: %s", s.number, *reason)
	}
	return nil
}

// watchStore stops admission while the store is near any of its limits.
func (o *owner) watchStore() {
	ticker := time.NewTicker(o.Engine.LinkTimeout / 2)
	defer ticker.Stop()
	for o.term.Err() == nil {
		var store kernel.Store
		o.step(func(time.Time) { store.DurableBytes = o.engine.DurableBytes() })
		usages, err := o.readUsages(&store)
		allowance := uint64(math.MaxInt64)
		for _, usage := range usages {
			if usage.Limit > 0 {
				allowance = min(allowance, usage.Limit/100)
			}
		}
		fullest := slices.MaxFunc(usages, func(a, b jetstream.Usage) int {
			return cmp.Or(cmp.Compare(a.Share(), b.Share()), cmp.Compare(a.Limit, b.Limit))
		})
		reason := ""
		if fullest.IsFull() {
			reason = fmt.Sprintf("%s holds %d of %d bytes, and the rest is kept for finishing: %s", fullest.Holder, fullest.Used, fullest.Limit, fullest.Mend)
		} else if refusal := o.Link.Refusal(); refusal != nil {
			reason = fmt.Sprintf("JetStream refuses writes (%s): raise max_file_store or the account's limit, and give --nats-monitor so that this is seen in time", refusal)
		}
		if reason != "" {
			store.Expiring = o.expiring()
		}
		// What could not be read may be what is full.
		if reason != "" || err == nil {
			store.Full = reason
			o.setStore(fullest, store)
		}
		o.gauge.allowance.Store(int64(allowance))
		select {
		case <-ticker.C:
		case <-o.gauge.due:
		case <-o.term.Done():
		}
	}
}

// expiring gives the bytes of the journal that time will free.
func (o *owner) expiring() int64 {
	stored, _ := o.journal.Bytes(o.term)
	o.liveLock.Lock()
	defer o.liveLock.Unlock()
	return int64(stored) - o.live.Bytes() //nolint:gosec // No stream has 2^63 bytes.
}

func (o *owner) setStore(fullest jetstream.Usage, store kernel.Store) {
	if reason := store.Full; reason == "" {
		o.gauge.full.Store(nil)
	} else if o.gauge.full.Swap(&reason) == nil {
		o.Logger.Error("no new work is taken: " + reason)
	}
	o.step(func(time.Time) {
		o.store = fullest
		o.engine.SetStore(store)
	})
}

// readUsages reads each limit that this shard's work could run into. The error is about the
// account and the journal, without which no work is done anyway. The store gets the limit that is nearest
// to the journal.
func (o *owner) readUsages(store *kernel.Store) ([]jetstream.Usage, error) {
	namespace := o.Link.Namespace()
	account, accountErr := o.Link.StoreUsage(o.term, o.Storage)
	if account.Share() >= 0.7 && o.trimAgents() == nil {
		// Much of it may have been frames that have been read.
		account, accountErr = o.Link.StoreUsage(o.term, o.Storage)
	}
	journal, journalErr := o.Link.StreamUsage(o.term, namespace.JournalStream(o.number))
	events, _ := o.Link.StreamUsage(o.term, namespace.EventStream())
	servers, copies := o.Link.Servers(o.term), uint64(max(1, o.Storage.Replicas))
	eachCopy := account
	eachCopy.Used, eachCopy.Limit = account.Used/copies, account.Limit/copies
	for _, usage := range append([]jetstream.Usage{journal, eachCopy}, servers...) {
		limit, free := int64(usage.Limit), int64(usage.Limit-usage.Used) //nolint:gosec // They were signed.
		if limit > 0 && (store.Limit == 0 || free-limit/5 < store.Free-store.Limit/5) {
			store.Limit, store.Free, store.Holder, store.Mend = limit, free, usage.Holder, usage.Mend
		}
	}
	usages := slices.Concat(servers, []jetstream.Usage{account, journal, events})
	for _, a := range o.Registry.Agents() {
		// What waits for an agent that is away must not stop the work of the others.
		if len(a.Replicas) == 0 {
			continue
		}
		usage, _ := o.Link.StreamUsage(o.term, namespace.AgentStream(a.Name))
		// Most of it may have been read already.
		if usage.Share() >= 0.5 {
			_, _ = o.Link.TrimAgent(o.term, a.Name)
			usage, _ = o.Link.StreamUsage(o.term, namespace.AgentStream(a.Name))
		}
		usages = append(usages, usage)
	}
	return usages, errors.Join(accountErr, journalErr)
}
