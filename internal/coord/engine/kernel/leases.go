package kernel

import (
	"time"
)

// LinkHealth describes the driver's own link to NATS. The zero value stands for a link that has never failed.
type LinkHealth struct {
	// Latest is when the link was last shown to work. Since is when the link came back after its latest gap.
	Latest, Since time.Time
}

// SetLinkHealth records the state of the driver's link.
func (k *Kernel) SetLinkHealth(health LinkHealth) { k.health = health }

// LeaseEnds returns when a lease ends, given its nominal end and its length. A lease does not run out while this owner
// is disconnected, as its holder cannot renew it then. After a gap, the holder gets one link timeout to reconnect, and
// then the lease's full length.
func (k *Kernel) LeaseEnds(at time.Time, length time.Duration) time.Time {
	health := k.health
	resumed := health.Since.Add(k.Config.LinkTimeout + length)
	if health.Since.After(k.ledSince) && resumed.After(at) {
		at = resumed
	}
	if !at.After(k.Now) && !health.Latest.IsZero() && health.Latest.Before(at) {
		// The link has not been shown to work since the lease ran out, so look again soon.
		return k.Now.Add(k.Config.LinkTimeout / 16)
	}
	return at
}
