package process

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/spf13/pflag"
)

// The variables that hold the bearer tokens. They have no flags, which other users could read.
const (
	TokenVariable         = "SYNCPOINT_HTTP_TOKEN"          //nolint:gosec // A name, not a secret.
	OperatorTokenVariable = "SYNCPOINT_HTTP_OPERATOR_TOKEN" //nolint:gosec // A name, not a secret.
)

// HTTPConfig says where a command serves HTTP, and to whom.
type HTTPConfig struct {
	// Address is HOST:PORT, or empty for no listener.
	Address string
	// CertFile and KeyFile turn TLS on.
	CertFile, KeyFile string
	// Hosts are further names that requests may have as their Host.
	Hosts []string
	// Token is needed for all but the probes and the console's files. If it is empty, the address
	// must be loopback.
	Token string
	// OperatorToken, unless empty, is needed for the operator's verbs. It serves as Token too.
	OperatorToken string
}

// Register adds --http, which serves what the text says, and its companions. It takes the tokens
// from the environment.
func (c *HTTPConfig) Register(flags *pflag.FlagSet, serves string) {
	flags.StringVar(&c.Address, "http", "", "`HOST:PORT` for "+serves+"; beyond loopback it needs "+TokenVariable+" (default: none)")
	flags.StringVar(&c.CertFile, "http-cert", "", "PEM `file` with the certificate chain, to serve HTTPS")
	flags.StringVar(&c.KeyFile, "http-key", "", "PEM `file` with the certificate's key")
	flags.StringSliceVar(&c.Hosts, "http-host", nil, "`names` that requests may have as their Host, besides localhost")
	c.ReadTokens()
}

// ReadTokens takes the tokens from the environment.
func (c *HTTPConfig) ReadTokens() {
	// A secret that came from a file often ends in a newline, which no header can carry.
	c.Token, c.OperatorToken = strings.TrimSpace(os.Getenv(TokenVariable)), strings.TrimSpace(os.Getenv(OperatorTokenVariable))
}

// Check refuses settings that are unsafe or would be ignored. It opens no socket.
func (c HTTPConfig) Check() error {
	if c.Address == "" {
		if c.CertFile != "" || c.KeyFile != "" || len(c.Hosts) > 0 {
			return errors.New("--http-cert, --http-key and --http-host need --http")
		}
		return nil
	}
	host, _, err := net.SplitHostPort(c.Address)
	switch {
	case err != nil:
		return fmt.Errorf("the HTTP address is %q: write HOST:PORT, such as 127.0.0.1:8080", c.Address)
	case c.Token == "" && !isLoopback(host):
		return fmt.Errorf("the HTTP address %s is not loopback, so others could reach it without authentication: "+
			"set %s, or use 127.0.0.1", c.Address, TokenVariable)
	case c.Token != "" && c.Token == c.OperatorToken:
		return fmt.Errorf("%s equals %s, which makes every caller an operator: give it another value, or unset it",
			OperatorTokenVariable, TokenVariable)
	}
	for _, name := range c.Hosts {
		if name == "" || strings.ContainsAny(name, "/* ") {
			return fmt.Errorf("--http-host is %q: give a whole name without a scheme, such as syncpoint.example.com", name)
		}
	}
	_, err = c.tlsConfig()
	return err
}

// tlsConfig is nil for plain HTTP.
func (c HTTPConfig) tlsConfig() (*tls.Config, error) {
	switch {
	case c.CertFile == "" && c.KeyFile == "":
		return nil, nil //nolint:nilnil // See above.
	case c.CertFile == "" || c.KeyFile == "":
		return nil, errors.New("--http-cert and --http-key go together: give both")
	}
	certificate, err := tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("read --http-cert and --http-key: %w", err)
	}
	return &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12}, nil
}

// isLoopback looks no name up, since the answer could differ when the address is bound.
func isLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && address.IsLoopback()
}
