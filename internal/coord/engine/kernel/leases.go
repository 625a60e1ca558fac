package kernel

import (
	"time"
)

// LinkHealth is what a driver knows of its own link. The zero value says that it has never failed.
type LinkHealth struct {
	// Latest is when the link was last shown to work, and Since when it came back after a gap.
	Latest, Since time.Time
}

// SetLinkHealth takes the state of the link.
func (k *Kernel) SetLinkHealth(health LinkHealth) { k.health = health }

// LeaseEnds gives when a lease of that length, which would end at that time, does. Time in which nobody
// could be heard does not count, and its holder gets a link timeout to connect again.
func (k *Kernel) LeaseEnds(at time.Time, length time.Duration) time.Time {
	h := k.health
	if resumed := h.Since.Add(k.Config.LinkTimeout + length); h.Since.After(k.ledSince) && resumed.After(at) {
		at = resumed
	}
	if !at.After(k.Now) && !h.Latest.IsZero() && h.Latest.Before(at) {
		return k.Now.Add(k.Config.LinkTimeout / 16)
	}
	return at
}
