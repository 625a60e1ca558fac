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

// usageMonitor triggers a new reading of the store once requests may have filled a noticeable part of the store.
type usageMonitor struct {
	// allowance is the number of bytes that may be spent before the next reading is due.
	allowance atomic.Int64
	due       chan struct{}
	// full says why no new work is admitted. It is nil while the store has room.
	full atomic.Pointer[string]
}

func (g *usageMonitor) spend(requestBytes int) {
	// overhead is roughly the bytes that a small transaction's records and entries add to its request.
	const overhead = 4 << 10
	if g.allowance.Add(-int64(requestBytes+overhead)) < 0 {
		select {
		case g.due <- struct{}{}:
		default:
		}
	}
}

// Room returns an error if this coordinator owns the shard and admits no new work because the store is full.
func (s *Shard) Room() error {
	s.mu.Lock()
	o := s.owner
	s.mu.Unlock()
	if o == nil {
		return nil
	}
	if reason := o.monitor.full.Load(); reason != nil {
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
			reason = fmt.Sprintf("%s holds %d of %d bytes, and the rest is kept for finishing: %s",
				fullest.Holder, fullest.Used, fullest.Limit, fullest.Mend)
		} else if refusal := o.Link.Refusal(); refusal != nil {
			reason = fmt.Sprintf("JetStream refuses writes (%s): raise max_file_store or the account's limit, "+
				"and give --nats-monitor so that this is seen in time", refusal)
		}
		if reason != "" {
			store.Expiring = o.expiring()
		}
		// An incomplete reading must not reopen admission, as the limit that could not be read may be the full one.
		if reason != "" || err == nil {
			store.Full = reason
			o.setStore(fullest, store)
		}
		o.monitor.allowance.Store(int64(allowance))
		select {
		case <-ticker.C:
		case <-o.monitor.due:
		case <-o.term.Done():
		}
	}
}

// expiring returns how many bytes of the journal will be freed as entries expire.
func (o *owner) expiring() int64 {
	stored, _ := o.journal.Bytes(o.term)
	o.liveLock.Lock()
	defer o.liveLock.Unlock()
	return int64(stored) - o.live.Bytes() //nolint:gosec // No stream has 2^63 bytes.
}

func (o *owner) setStore(fullest jetstream.Usage, store kernel.Store) {
	if reason := store.Full; reason == "" {
		o.monitor.full.Store(nil)
	} else if o.monitor.full.Swap(&reason) == nil {
		o.Logger.Error("no new work is taken: " + reason)
	}
	o.step(func(time.Time) {
		o.usage = fullest
		o.engine.SetStore(store)
	})
}

// readUsages returns the usage of each limit that this shard's work could reach, and fills in store with the nearest
// limit that the journal counts against. It returns an error only if it cannot read the usage of the account or of the
// journal, without which no work is done anyway.
func (o *owner) readUsages(store *kernel.Store) ([]jetstream.Usage, error) {
	namespace := o.Link.Namespace()
	account, accountErr := o.Link.StoreUsage(o.term, o.Storage)
	if account.Share() >= 0.7 && o.trimAgents() == nil {
		// Much of the usage may have been frames that were already read, and that are now trimmed.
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
		// The backlog of an agent that is offline must not stop the work of the other agents.
		if len(a.Replicas) == 0 {
			continue
		}
		usage, _ := o.Link.StreamUsage(o.term, namespace.AgentStream(a.Name))
		// Most of the stream may have been read already.
		if usage.Share() >= 0.5 {
			_, _ = o.Link.TrimAgent(o.term, a.Name)
			usage, _ = o.Link.StreamUsage(o.term, namespace.AgentStream(a.Name))
		}
		usages = append(usages, usage)
	}
	return usages, errors.Join(accountErr, journalErr)
}
