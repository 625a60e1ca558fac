package services

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// service sells seats, and knows nothing of Syncpoint but the headers. It keeps the three promises
// that the docs ask for.
type service struct {
	t   *testing.T
	url string

	mu   sync.Mutex
	free int
	// taken has the seats under each key. undone has the keys that may take none any more.
	taken  map[string]int
	undone map[string]bool
	calls  []call
	// failures are the statuses of the next answers. The work is done all the same.
	failures []int
	// failing is a phase whose every answer is lost in the same way.
	failing string
}

type call struct {
	line, id, key, traceparent, token string
	seats                             int
	at                                time.Time
}

func newService(t *testing.T, seats int) *service {
	s := &service{t: t, free: seats, taken: map[string]int{}, undone: map[string]bool{}}
	server := httptest.NewServer(s)
	t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

func (s *service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var in struct{ Seats int }
	id, err := url.QueryUnescape(r.Header.Get("Syncpoint-Transaction"))
	if err != nil || json.NewDecoder(r.Body).Decode(&in) != nil || r.Header.Get("X-Key") != serviceKey {
		s.t.Errorf("a malformed request to %s, with %v", r.URL, r.Header)
	}
	key, phase := r.Header.Get("Idempotency-Key"), r.Header.Get("Syncpoint-Phase")
	s.calls = append(s.calls, call{
		line: r.Method + " " + r.URL.Path + " " + phase, id: id, key: key, seats: in.Seats, at: time.Now(),
		traceparent: r.Header.Get("Traceparent"), token: r.Header.Get("Syncpoint-Token"),
	})
	status, body := s.apply(key, phase, in.Seats)
	if r.URL.Path == "/api/ask" {
		status = http.StatusAccepted
	}
	if phase == s.failing {
		status = http.StatusBadGateway
	}
	if len(s.failures) > 0 {
		status, s.failures = s.failures[0], s.failures[1:]
		w.Header().Set("Retry-After", "1")
	}
	w.WriteHeader(status)
	_, _ = fmt.Fprint(w, body)
}

func (s *service) apply(key, phase string, seats int) (status int, body string) {
	switch {
	case phase == "cancel" || phase == "compensate":
		s.free += s.taken[key]
		s.taken[key], s.undone[key] = 0, true
	case s.undone[key]:
		return http.StatusConflict, "too late"
	case s.taken[key] > 0:
	case seats > s.free:
		return http.StatusConflict, "sold out"
	default:
		s.taken[key], s.free = seats, s.free-seats
	}
	return http.StatusOK, fmt.Sprintf(`{"seats": %d}`, s.taken[key])
}

func (s *service) fail(statuses ...int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failures = statuses
}

func (s *service) failPhase(phase string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failing = phase
}

// heard checks the free seats, and that a transaction's calls include one.
func (s *service) heard(id string, free int, line string) {
	s.t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.free != free || !slices.ContainsFunc(s.calls, func(c call) bool { return c.id == id && c.line == line }) {
		s.t.Fatalf("%s: %d are free after %+v\nwant %d after %s", id, s.free, s.calls, free, line)
	}
}

// got checks the free seats and the calls for a transaction, which must share their key and arguments.
func (s *service) got(id string, free int, lines ...string) []call {
	s.t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	calls := slices.DeleteFunc(slices.Clone(s.calls), func(c call) bool { return c.id != id })
	same := func(c call, line string) bool {
		return c.line == line && c.key != "" && c.key == calls[0].key && c.seats == calls[0].seats
	}
	if s.free != free || !slices.EqualFunc(calls, lines, same) {
		s.t.Fatalf("%s: %d are free after %+v\nwant %d after %s", id, s.free, calls, free, strings.Join(lines, ", "))
	}
	return calls
}
