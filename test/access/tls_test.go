package access

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"testing"
	"time"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
)

// selfSigned gives the files of a certificate for 127.0.0.1 that is its own authority.
func selfSigned(t *testing.T) (cert, key string) {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	Succeeds(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: rand.Text()}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
	}
	certBytes, certErr := x509.CreateCertificate(rand.Reader, template, template, public, private)
	keyBytes, keyErr := x509.MarshalPKCS8PrivateKey(private)
	Succeeds(t, errors.Join(certErr, keyErr))
	return write(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certBytes}))),
		write(t, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyBytes})))
}

func TestAClientTakesOnlyAServerThatItsAuthorityHasSigned(t *testing.T) {
	t.Parallel()
	cert, key := selfSigned(t)
	other, _ := selfSigned(t)
	at := serve(t, "coord", "serve", "--listen-cert", cert, "--listen-key", key)
	start(t, "coord", "agents", at, "--tlsca", cert).exits(0)
	start(t, "coord", "agents", at, forEver).exits(3, "is not trusted", "--tlsca")
	start(t, "coord", "agents", at, forEver, "--tlsca", other).exits(3, "is not trusted")
}

func TestTheEmbeddedNATSTakesOnlyClientsThatItsAuthorityHasSigned(t *testing.T) {
	t.Parallel()
	authority, serverKey := selfSigned(t)
	cert, key := selfSigned(t)
	at := serve(t, "coord", "serve", "--listen-cert", authority, "--listen-key", serverKey, "--listen-ca", cert)
	start(t, "NATS_CA="+authority, "NATS_CERT="+cert, "NATS_KEY="+key, "coord", "agents", at).exits(0)
	access := fmt.Sprintf("nats_access: {tlsca: %s, tlscert: %s, tlskey: %s}", authority, cert, key)
	start(t, "agent", at, "--config", agentFile(t, "a", access)).logs("msg=ready")
	start(t, "coord", "agents", at, forEver, "--tlsca", authority).exits(3, "refuses the TLS handshake", "--tlscert")
	start(t, "coord", "agents", at, forEver, "--tlsca", authority, "--tlscert", authority, "--tlskey", serverKey).
		exits(3, "refuses the TLS handshake")
}

func TestAServerThatShakesHandsFirstIsReachedWithTLSFirst(t *testing.T) {
	t.Parallel()
	cert, key := selfSigned(t)
	config := write(t, fmt.Sprintf("tls {cert_file: %q, key_file: %q, handshake_first: true}", cert, key))
	at := serve(t, "coord", "serve", "--nats-config", config)
	start(t, "coord", "agents", at, "--tlsca", cert, "--tlsfirst").exits(0)
	start(t, "coord", "doctor", at, "--tlsca", cert, "--timeout=200ms").exits(3, "needs --tlsfirst")
}

func TestAClientThatWantsTLSDoesNotFallBackToPlainText(t *testing.T) {
	t.Parallel()
	cert, _ := selfSigned(t)
	at := serve(t, "coord", "serve")
	start(t, "coord", "agents", at, forEver, "--tlsca", cert).exits(3, "does not offer TLS")
	start(t, "coord", "agents", at, forEver, "--tlsfirst").exits(3, "does not offer TLS")
}
