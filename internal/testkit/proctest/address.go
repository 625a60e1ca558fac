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

// claims keeps the UDP port of the same number open for each port that was given, so that no test process gives it again.
var claims sync.Map

// FreeAddress gives a loopback HOST:PORT that nothing listens on, and that no running process has been given.
func FreeAddress(ctx context.Context) (string, error) {
	var err error
	for range 100 {
		address := fmt.Sprintf("127.0.0.1:%d", firstPort+rand.IntN(portCount)) //nolint:gosec // A port is no secret.
		var claim net.PacketConn
		if claim, err = new(net.ListenConfig).ListenPacket(ctx, "udp", address); err != nil {
			continue
		}
		claims.Store(address, claim)
		var listener net.Listener
		if listener, err = new(net.ListenConfig).Listen(ctx, "tcp", address); err == nil {
			return address, listener.Close()
		}
	}
	return "", fmt.Errorf("find a free port: %w", err)
}
