package serve

import (
	"crypto/rand"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
)

// embed starts the embedded NATS, and gives the coordinator's login to it. Without a
// configuration file, that login is the one that the server asks of everyone.
func embed(config Config) (*natsserver.Server, process.Access, error) {
	security, given := config.Security, config.Access
	// The link within the process needs no TLS, whatever the variables say for other commands.
	login := process.Access{User: given.User, Password: given.Password, Token: given.Token, InboxPrefix: given.InboxPrefix}
	if security.File == "" {
		security.User, security.Password, security.Token = login.User, login.Password, login.Token
	} else {
		login.Creds, login.NKey = given.Creds, given.NKey
	}
	server, err := natsserver.Start(natsserver.Config{
		Dir: filepath.Join(config.DataDir, "nats"), Listen: config.Listen,
		Name: process.EmbeddedName, Security: security, Logger: config.Logger,
	})
	if err != nil {
		return nil, login, fmt.Errorf("%w (--listen sets the address, and --nats uses a server that runs already)", err)
	}
	config.Logger.Info("serving NATS", "url", "nats://"+server.Addr().String(), "data", config.DataDir)
	if address, ok := server.Addr().(*net.TCPAddr); ok && !address.IP.IsLoopback() && security.Cert == "" && security.File == "" {
		config.Logger.Warn("the embedded NATS has no TLS, so logins and arguments cross the network in the clear: see --listen-cert")
	}
	return server, login, nil
}

// WithEmbedded runs the embedded NATS of a data folder for the length of a call, with no coordinator.
func WithEmbedded(dir string, logger *slog.Logger, use func(*nats.Conn) error) error {
	lock, err := lockFolder(dir)
	if err != nil {
		return err
	}
	defer func() { _ = lock.Close() }()
	token := rand.Text()
	embedded, err := natsserver.Start(natsserver.Config{
		Dir: filepath.Join(dir, "nats"), Listen: "127.0.0.1:0", Name: process.EmbeddedName,
		Logger: logger, Security: natsserver.Security{Token: token},
	})
	if err != nil {
		return err
	}
	defer embedded.Stop()
	conn, err := nats.Connect("", nats.InProcessServer(embedded.Server), nats.Token(token))
	if err != nil {
		return err
	}
	defer conn.Close()
	return use(conn)
}
