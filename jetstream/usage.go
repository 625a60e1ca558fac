package jetstream

import (
	"context"
	"strconv"
)

// Usage is how full the store is, in bytes.
type Usage struct {
	Used uint64
	// Limit is zero if none is known.
	Limit uint64
}

// StoreUsage reads the account's use of file storage. The limit is the account's, or if that is
// lower or unset, what the servers that hold the replicas may store together.
func (l *Link) StoreUsage(ctx context.Context, storage Storage) (Usage, error) {
	info, err := l.js.AccountInfo(ctx)
	if err != nil {
		return Usage{}, err
	}
	replicas := max(1, storage.Replicas)
	tier, tiered := info.Tiers["R"+strconv.Itoa(replicas)]
	if !tiered {
		tier = info.Tier
	}
	usage := Usage{Used: tier.Store, Limit: uint64(max(0, storage.MaxBytes)) * uint64(replicas)}
	if own := uint64(max(0, tier.Limits.MaxStore)); own > 0 && (usage.Limit == 0 || own < usage.Limit) {
		usage.Limit = own
	}
	return usage, nil
}
