package process

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/program/problem"
)

// Role is what a request may do. Each level includes those below it.
type Role int

// The levels of [Role].
const (
	RoleAnyone Role = iota
	RoleClient
	RoleOperator
)

type roleKey struct{}

// roleOf is RoleAnyone for a request that has passed no guard.
func roleOf(r *http.Request) Role {
	role, _ := r.Context().Value(roleKey{}).(Role)
	return role
}

// Require refuses requests that have less than the role.
func Require(role Role, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch has := roleOf(r); {
		case has >= role:
			next.ServeHTTP(w, r)
		case has == RoleAnyone:
			problem.Writef(w, problem.Unauthorized,
				`the token is missing or wrong: send "Authorization: Bearer" with the value of %s`, TokenVariable)
		default:
			problem.Writef(w, problem.OperatorOnly, `this is an operator's verb: send "Authorization: Bearer" with the value of %s`,
				OperatorTokenVariable)
		}
	})
}

// guard keeps web pages from using their visitor's reach, and finds each request's role.
func (c HTTPConfig) guard(next http.Handler) http.Handler {
	origins := http.NewCrossOriginProtection()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		w.Header().Set("Cache-Control", "no-store")
		switch {
		case !c.answersTo(hostName(r.Host)):
			problem.Writef(w, problem.ForeignHost,
				"this server does not answer to the host %.100q: start it with --http-host to allow the name", r.Host)
		case origins.Check(r) != nil:
			problem.Writef(w, problem.CrossSite, "a page of another site may not send this request")
		default:
			next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), roleKey{}, c.roleFor(r))))
		}
	})
}

// answersTo defeats DNS rebinding, which needs a host name. Beyond loopback, where a token is required,
// any IP address passes, since probes and forwarded ports use addresses that this process does not know.
func (c HTTPConfig) answersTo(host string) bool {
	if _, err := netip.ParseAddr(host); isLoopback(host) || err == nil && c.Token != "" {
		return true
	}
	names := func(allowed string) bool { return hostName(allowed) == host }
	return host != "" && (names(c.Address) || slices.ContainsFunc(c.Hosts, names))
}

func hostName(authority string) string {
	if host, _, err := net.SplitHostPort(authority); err == nil {
		authority = host
	}
	return strings.ToLower(strings.TrimSuffix(strings.Trim(authority, "[]"), "."))
}

func (c HTTPConfig) roleFor(r *http.Request) Role {
	var given string
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		given = strings.TrimSpace(token)
	}
	isClient := c.Token == "" || sameSecret(given, c.Token)
	switch isOperator := sameSecret(given, c.OperatorToken); {
	case c.OperatorToken == "" && isClient, c.OperatorToken != "" && isOperator:
		return RoleOperator
	case isClient:
		return RoleClient
	}
	return RoleAnyone
}

// sameSecret compares digests, so that the time taken does not tell the length either.
func sameSecret(given, secret string) bool {
	a, b := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(secret))
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1
}
