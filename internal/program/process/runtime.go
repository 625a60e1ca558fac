package process

import (
	"os"
	"runtime"
	"sync"
)

// heapFloor is never written, so the system gives it no memory. The collector counts it as live.
var heapFloor = sync.OnceValue(func() []byte { return make([]byte, 64<<20) })

// CollectLessOften lets about 64 MiB of garbage gather between collections. A server here
// has a few MiB of live data and many stacks, which Go would otherwise scan many times a
// second. Whoever sets GOGC or GOMEMLIMIT gets exactly that instead.
func CollectLessOften() {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		heapFloor()
	}
}

// MakeRoomForSyncs lets two more threads run Go code than there are cores, for a process
// that embeds NATS. A thread that syncs a stream keeps its turn until the runtime notices,
// and a core would stand idle meanwhile. Whoever sets GOMAXPROCS gets exactly that instead.
func MakeRoomForSyncs() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.SetDefaultGOMAXPROCS()
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2)
	}
}
