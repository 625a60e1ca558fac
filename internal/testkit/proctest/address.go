package proctest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
)

// A port must stay free while its process is down, so these lie below the range from
// which systems give ports to outgoing connections.
const (
	firstPort = 12000
	portCount = 20000
)

var givenPorts sync.Map

// FreeAddress gives a loopback HOST:PORT that nothing listens on, and never the same twice.
func FreeAddress(ctx context.Context) (string, error) {
	var err error
	for range 100 {
		address := fmt.Sprintf("127.0.0.1:%d", firstPort+rand.IntN(portCount)) //nolint:gosec // A port is no secret.
		if _, given := givenPorts.LoadOrStore(address, true); given {
			continue
		}
		var listener net.Listener
		if listener, err = new(net.ListenConfig).Listen(ctx, "tcp", address); err == nil {
			return address, listener.Close()
		}
	}
	return "", fmt.Errorf("find a free port: %w", err)
}
