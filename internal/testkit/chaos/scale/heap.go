package scale

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

// traceCollections has Go's runtime log each garbage collection, so the program that is
// measured is the one that ships.
const traceCollections = "GODEBUG=gctrace=1"

// noHeapFloor keeps what the commands set aside for the collector out of the live heap.
const noHeapFloor = "GOGC=100"

// collection matches the heap at a collection's start, at its end, and what of it was live.
var collection = regexp.MustCompile(`\d+->\d+->(\d+) MB`)

// watchHeap gives a function that describes the live heap as of the latest collections since
// this call. Earlier ones had less history behind them, and would hide growth.
func watchHeap(p *proctest.Process) func() string {
	const latest = 25
	from := len(p.Log())
	return func() string {
		matches := collection.FindAllStringSubmatch(p.Log()[from:], -1)
		var sizes []int
		for _, match := range matches[max(0, len(matches)-latest):] {
			size, _ := strconv.Atoi(match[1])
			sizes = append(sizes, size)
		}
		if len(sizes) == 0 {
			return "unknown: there was no collection"
		}
		slices.Sort(sizes)
		return fmt.Sprintf("%d MiB (median of the last %d collections)", sizes[len(sizes)/2], len(sizes))
	}
}
