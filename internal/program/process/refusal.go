package process

import (
	"crypto/tls"
	"errors"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go"
)

// Refusal is an error of NATS that lasts until someone changes a setting.
type Refusal struct {
	// What says what happened, and Mend what to do.
	What, Mend string
}

func (r *Refusal) Error() string { return r.What + ": " + r.Mend }

// refusalOf gives nil for an error that may pass. It reads the text, as nats.go has no types
// for what the server says during the login, nor Go for a peer's TLS alert.
func refusalOf(err error) *Refusal {
	text := strings.TrimPrefix(err.Error(), "nats: ")
	has := func(part string) bool { return strings.Contains(strings.ToLower(text), part) }
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	var what, mend string
	switch {
	case errors.Is(err, nats.ErrPermissionViolation):
		what, text = "NATS denies this login", strings.TrimPrefix(text, "permissions violation: ")
		mend = "use a login whose role has that subject, or add it to this one's permissions"
		if has(`subscription to "_inbox`) {
			mend = "set --inbox-prefix to the prefix that this login may subscribe to, such as _INBOX_ and its name"
		}
	case has(nats.AUTHORIZATION_ERR):
		what, mend = "NATS refuses the login", "check --user and --password, --token, --creds or --nkey, or their NATS_ variables"
	case has("authentication expired"), has("authentication revoked"):
		what, mend = "NATS refuses the login", "get new credentials"
	case errors.Is(err, nats.ErrNkeysNotSupported):
		what, mend = "NATS refuses the login", "leave out --nkey, or add the key to the server's users"
	case untrusted:
		what, mend = "the certificate of NATS is not trusted", "name its authority with --tlsca or NATS_CA, and use a host name that it has"
	case has("remote error: tls"):
		what, mend = "NATS refuses the TLS handshake", "give a client certificate that it trusts, with --tlscert and --tlskey"
	case errors.Is(err, nats.ErrSecureConnWanted), has("does not look like a tls handshake"):
		what, mend = "NATS does not offer TLS as asked", "turn it on at the server, or leave out tls://, --tlsfirst and the other TLS flags"
	default:
		return nil
	}
	return &Refusal{What: fmt.Sprintf("%s (%s)", what, text), Mend: mend}
}
