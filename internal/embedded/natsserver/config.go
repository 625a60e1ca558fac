package natsserver

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"

	"github.com/nats-io/nats-server/v2/server"
)

// DefaultListen is the address of a server that is given none.
const DefaultListen = "127.0.0.1:4222"

// Config has the settings of a server.
type Config struct {
	// Dir holds the streams.
	Dir string
	// Listen is HOST:PORT. Port 0 picks a free one. Empty means the address in File, or DefaultListen.
	Listen string
	// Name outranks the one in File. It may be empty.
	Name string
	Security
	// Logger gets the server's warnings and errors. It may be nil.
	Logger *slog.Logger
	// Adjust may change the options before the server starts.
	Adjust func(*server.Options)
}

// Security says who may connect. The zero value lets in anyone, so it works only on loopback.
type Security struct {
	// File is a configuration file of nats-server. Whatever it says, every write is synced.
	File string
	// User and Password, or Token, are the one login of a server that has no File.
	User, Password, Token string
	// Cert and Key turn TLS on. With ClientCA, each client needs a certificate that it has signed.
	Cert, Key, ClientCA string
}

// build makes a server that does not listen yet.
func build(config Config) (*server.Server, error) {
	options, err := config.options()
	if err != nil {
		return nil, err
	}
	if config.Adjust != nil {
		config.Adjust(options)
	}
	s, err := server.NewServer(options)
	if err != nil {
		return nil, fmt.Errorf("embedded NATS: %w", err)
	}
	// Only now are the options complete: NewServer may add a user that needs no login.
	if err := checkExposure(options); err != nil {
		s.Shutdown()
		return nil, err
	}
	return s, nil
}

func (c Config) options() (*server.Options, error) {
	options, err := c.readFile()
	if err != nil {
		return nil, err
	}
	options.JetStream, options.StoreDir, options.SyncAlways = true, c.Dir, true
	options.NoSigs, options.DisableJetStreamBanner = true, true
	options.ServerName = cmp.Or(c.Name, options.ServerName)
	if c.Listen != "" || (options.Host == "" && options.Port == 0) {
		host, portText, err := net.SplitHostPort(cmp.Or(c.Listen, DefaultListen))
		port, portErr := strconv.ParseUint(portText, 10, 16)
		if err != nil || portErr != nil {
			return nil, fmt.Errorf("%q is not an address to listen on: write HOST:PORT", c.Listen)
		}
		options.Host, options.Port = host, cmp.Or(int(port), server.RANDOM_PORT)
	}
	return options, errors.Join(c.setLogin(options), c.setTLS(options))
}

func (s Security) readFile() (*server.Options, error) {
	if s.File == "" {
		return &server.Options{}, nil
	}
	options, err := server.ProcessConfigFile(s.File)
	switch {
	case err != nil:
		return nil, fmt.Errorf("read the configuration of the embedded NATS: %w", err)
	case options.Cluster.Port != 0 || options.Gateway.Port != 0:
		return nil, fmt.Errorf("%s has a cluster or a gateway, and the embedded NATS is one server: "+
			"run nats-server with it, and use --nats", s.File)
	case options.StoreDir != "":
		// Ignoring it could start an empty journal beside the real one.
		return nil, fmt.Errorf("%s has a store_dir, and the embedded NATS keeps its streams under --data: leave it out", s.File)
	}
	return options, nil
}

func (s Security) setLogin(options *server.Options) error {
	switch {
	case s.File != "":
	case (s.User == "") != (s.Password == ""):
		return errors.New("the embedded NATS needs both a user and a password, or a token")
	case s.User != "" && s.Token != "":
		return errors.New("the embedded NATS takes a user and a password, or a token, but not both")
	default:
		options.Username, options.Password, options.Authorization = s.User, s.Password, s.Token
	}
	return nil
}

func (s Security) setTLS(options *server.Options) (err error) {
	if s.Cert == "" && s.Key == "" && s.ClientCA == "" {
		return nil
	}
	if s.Cert == "" || s.Key == "" {
		return errors.New("TLS on the embedded NATS needs both --listen-cert and --listen-key")
	}
	options.TLSConfig, err = server.GenTLSConfig(&server.TLSConfigOpts{
		CertFile: s.Cert, KeyFile: s.Key, CaFile: s.ClientCA, Verify: s.ClientCA != "",
	})
	if err != nil {
		return fmt.Errorf("TLS on the embedded NATS: %w", err)
	}
	return nil
}
