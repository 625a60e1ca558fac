package txfile

// anchors keeps the anchored values of earlier items of a list, for the aliases of later ones.
// Generated files anchor something in every item, so those not used for long are dropped.
type anchors struct {
	recent, older map[string]*node
	// size is the approximate number of bytes in recent.
	size int
}

func (a *anchors) put(name string, value *node) {
	// Roughly what a map entry and a small node take, so that tiny values count too.
	const overhead = 256
	if a.recent == nil || a.size > MaxRowBytes {
		a.recent, a.older, a.size = map[string]*node{}, a.recent, 0
	}
	a.recent[name] = value
	a.size += len(name) + value.size() + overhead
}

func (a *anchors) get(name string) *node {
	if value := a.recent[name]; value != nil {
		return value
	}
	value := a.older[name]
	if value != nil {
		a.put(name, value)
	}
	return value
}
