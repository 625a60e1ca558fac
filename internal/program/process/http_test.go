package process

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// guarded has the probes, metrics, and /verb for an operator.
func guarded() http.Handler {
	mux := Health(func() error { return errors.New("db.internal is down") }, http.HandlerFunc(Alive))
	mux.Handle("/verb", Require(RoleOperator, http.HandlerFunc(Alive)))
	return mux
}

func listenGuarded(t *testing.T, config HTTPConfig) *HTTPServer {
	t.Helper()
	config.Address = "127.0.0.1:0"
	server, err := ListenHTTP(t.Context(), config, guarded(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Close)
	return server
}

func statusOf(t *testing.T, transport http.RoundTripper, url string, header http.Header) int {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, http.NoBody)
	if err != nil {
		t.Fatal(err)
	}
	request.Header = header
	response, err := transport.RoundTrip(request)
	if err != nil {
		t.Fatal(err)
	}
	_ = response.Body.Close()
	return response.StatusCode
}

func TestTheGuardRefusesForeignHostsOtherSitesAndMissingTokens(t *testing.T) {
	var (
		open     = HTTPConfig{Address: "127.0.0.1:80", Hosts: []string{"Sync.example:443"}}
		token    = HTTPConfig{Address: "node.example:80", Token: "t"}
		both     = HTTPConfig{Token: "t", OperatorToken: "o"}
		operator = HTTPConfig{OperatorToken: "o"}
	)
	for _, c := range []struct {
		config          HTTPConfig
		request, header string
		status          int
		text            string
	}{
		{open, "POST localhost:80/verb", "", 200, ""},
		{open, "POST [::1]:80/verb", "", 200, ""},
		{open, "POST sync.example./verb", "", 200, ""},
		{open, "GET other.example/healthz", "", 403, "--http-host"},
		{open, "GET localhost.other.example/metrics", "", 403, "foreign_host"},
		{open, "GET 192.0.2.1/metrics", "", 403, "foreign_host"},
		{token, "GET 192.0.2.1/healthz", "", 200, ""},
		{token, "GET node.example/healthz", "", 200, ""},
		{token, "GET other.example/metrics", "Authorization: Bearer t", 403, "foreign_host"},

		{open, "POST localhost/verb", "Sec-Fetch-Site: cross-site", 403, "cross_site"},
		{open, "POST localhost/verb", "Sec-Fetch-Site: same-site", 403, "cross_site"},
		{open, "POST localhost/verb", "Origin: http://other.example", 403, "cross_site"},
		{open, "POST localhost/verb", "Origin: http://localhost", 200, ""},

		{token, "GET localhost/healthz", "", 200, "ok"},
		{open, "GET localhost/readyz", "", 503, "db.internal"},
		{token, "GET localhost/readyz", "", 503, `"not ready"`},
		{token, "GET localhost/readyz", "Authorization: Bearer t", 503, "db.internal"},
		{token, "GET localhost/metrics", "", 401, TokenVariable},
		{token, "GET localhost/metrics", "Authorization: Bearer ", 401, ""},
		{token, "GET localhost/metrics", "Authorization: Bearer tt", 401, ""},
		{token, "GET localhost/metrics", "Authorization: Basic t", 401, ""},
		{token, "POST localhost/verb", "Authorization: bearer t", 200, ""},
		{both, "POST localhost/verb", "Authorization: Bearer t", 403, OperatorTokenVariable},
		{both, "POST localhost/verb", "Authorization: Bearer o", 200, ""},
		{both, "GET localhost/metrics", "Authorization: Bearer o", 200, ""},
		{operator, "GET localhost/metrics", "", 200, ""},
		{operator, "POST localhost/verb", "", 403, "operator_only"},
	} {
		method, target, _ := strings.Cut(c.request, " ")
		request, got := httptest.NewRequestWithContext(t.Context(), method, "http://"+target, nil), httptest.NewRecorder()
		if name, value, found := strings.Cut(c.header, ": "); found {
			request.Header.Set(name, value)
		}
		c.config.guard(guarded()).ServeHTTP(got, request)
		if got.Code != c.status || !strings.Contains(got.Body.String(), c.text) {
			t.Errorf("%s with %q on %+v: got %d %s, want %d with %q", c.request, c.header, c.config, got.Code, got.Body, c.status, c.text)
		}
	}
}

func TestUnsafeOrIdleHTTPSettingsAreRefusedBeforeAnythingIsBound(t *testing.T) {
	const loopback = "127.0.0.1:0"
	for _, c := range []struct {
		config HTTPConfig
		want   string
	}{
		{HTTPConfig{Address: ":8080"}, TokenVariable},
		{HTTPConfig{Address: "0.0.0.0:8080"}, TokenVariable},
		{HTTPConfig{Address: "[::]:8080"}, TokenVariable},
		{HTTPConfig{Address: "node.example:8080", OperatorToken: "o"}, TokenVariable},
		{HTTPConfig{Address: "8080"}, "HOST:PORT"},
		{HTTPConfig{Address: loopback, Token: "t", OperatorToken: "t"}, "every caller an operator"},
		{HTTPConfig{Address: loopback, CertFile: "cert.pem"}, "give both"},
		{HTTPConfig{Address: loopback, CertFile: "missing.pem", KeyFile: "missing.pem"}, "missing.pem"},
		{HTTPConfig{Address: loopback, Hosts: []string{"https://sync.example"}}, "without a scheme"},
		{HTTPConfig{Hosts: []string{"sync.example"}}, "need --http"},
	} {
		if err := c.config.Check(); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v, want %q", c.config, err, c.want)
		}
	}
	for _, config := range []HTTPConfig{{}, {Address: "localhost:1"}, {Address: "[::1]:1"}, {Address: ":8080", Token: "t"}} {
		if err := config.Check(); err != nil {
			t.Errorf("%+v: %v", config, err)
		}
	}
}

func TestATLSListenerRefusesPlainHTTP(t *testing.T) {
	// Its certificate is for 127.0.0.1, and its client trusts that.
	lender := httptest.NewTLSServer(nil)
	defer lender.Close()
	key, err := x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey)
	file := filepath.Join(t.TempDir(), "both.pem")
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	if err := errors.Join(err, os.WriteFile(file, text, 0o600)); err != nil {
		t.Fatal(err)
	}
	url := listenGuarded(t, HTTPConfig{CertFile: file, KeyFile: file}).URL()
	if status := statusOf(t, lender.Client().Transport, url+"/healthz", http.Header{}); status != 200 {
		t.Errorf("over TLS: %d", status)
	}
	if status := statusOf(t, http.DefaultTransport, strings.Replace(url, "https", "http", 1)+"/healthz", http.Header{}); status != 400 {
		t.Errorf("in the clear: %d", status)
	}
	old := tls.Dialer{Config: &tls.Config{MinVersion: tls.VersionTLS10, MaxVersion: tls.VersionTLS11}}
	_, err = old.DialContext(t.Context(), "tcp", strings.TrimPrefix(url, "https://"))
	if err == nil || !strings.Contains(err.Error(), "protocol version") {
		t.Errorf("with TLS 1.1: %v", err)
	}
}

func TestHeadersThatAreTooLargeOrNeverEndAreRefused(t *testing.T) {
	t.Parallel()
	url := listenGuarded(t, HTTPConfig{}).URL()
	if status := statusOf(t, http.DefaultTransport, url+"/healthz", http.Header{"Large": {strings.Repeat("x", 80<<10)}}); status != 431 {
		t.Errorf("a large header: %d", status)
	}
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(url, "http://"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	_, err = io.WriteString(conn, "GET /healthz HTTP/1.1\r\nHost: localhost\r\n")
	if err := errors.Join(err, conn.SetReadDeadline(time.Now().Add(25*time.Second))); err != nil {
		t.Fatal(err)
	}
	if answer, err := io.ReadAll(conn); err != nil || strings.Contains(string(answer), "200") {
		t.Errorf("an unfinished request: got %q and %v, want the connection closed", answer, err)
	}
}
