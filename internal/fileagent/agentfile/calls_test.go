package agentfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nats.go/micro"

	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// requests notes what a service gets.
type requests struct {
	mu    sync.Mutex
	lines []string
}

func (r *requests) add(format string, args ...any) (count int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lines = append(r.lines, fmt.Sprintf(format, args...))
	return len(r.lines)
}

func (r *requests) were(t *testing.T, want ...string) {
	t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	banktest.Equal(t, "requests", strings.Join(r.lines, "\n"), strings.Join(want, "\n"))
	r.lines = nil
}

// newHotel serves operations that go to the handler, which is given the request's number.
func newHotel(t *testing.T, operations string, handler func(w http.ResponseWriter, r *http.Request, n int)) (*fixture, *requests) {
	f, got := newFixture(t, "sqlite"), &requests{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		handler(w, r, got.add("%s %s %s", r.Method, r.RequestURI, body))
	}))
	t.Cleanup(server.Close)
	f.serveFile("http: {url: '" + server.URL + "', timeout: 2s}\noperations:" + operations)
	return f, got
}

func TestAnUndoGoesToThePathOfItsOwnBooking(t *testing.T) {
	f, got := newHotel(t, `
  book: {path: /bookings, compensate: {path: "/bookings/:id", method: DELETE, statuses: {404: done}}}
  hold: {path: "/rooms/{room}/holds?by={room}", cancel: {path: "/rooms/{room}/holds/{hold.ref}", body: both}}
`, func(w http.ResponseWriter, _ *http.Request, _ int) {
		_, _ = io.WriteString(w, "\ufeff"+`{"id":41,"room":"other","hold":{"ref":"a/b?"}}`)
	})
	f.undone("book", `{"id":1}`, false)
	got.were(t, `POST /bookings {"id":1}`, `DELETE /bookings/41 {"id":1}`)
	f.undone("hold", `{"room":"../é #"}`, true)
	got.were(t, `POST /rooms/..%2F%C3%A9%20%23/holds?by=..%2F%C3%A9%20%23 {"room":"../é #"}`,
		`POST /rooms/..%2F%C3%A9%20%23/holds/a%2Fb%3F {"args":{"room":"../é #"},"result":{"id":41,"room":"other","hold":{"ref":"a/b?"}}}`)
	for _, room := range []string{`".."`, `""`, `null`, `[1]`} {
		f.refuses("hold", `{"room":`+room+`}`, "the value for {room}")
	}
	if _, err := f.run("hold", "{}"); !errors.Is(err, protocol.ErrInvalid) {
		t.Errorf("without the argument: %v", err)
	}
	got.were(t)
}

func TestAnUndoLearnsAResultThatWasLost(t *testing.T) {
	const book, step = `POST /bookings {"id":1}`, "steps: [{agent: db, op: book, args: {id: 1}, retry: {tries: 1, initial: 1ms}}]"
	f, got := newHotel(t, "\n  book: {path: /bookings, compensate: '/undo/{id}'}", func(w http.ResponseWriter, _ *http.Request, n int) {
		switch n {
		case 1:
			panic(http.ErrAbortHandler)
		case 2:
			w.WriteHeader(http.StatusConflict)
		default:
			_, _ = io.WriteString(w, `{"id":41}`)
		}
	})
	_, err := f.submit(f.saga(step))
	banktest.Fails(t, err, protocol.ErrCompensated)
	got.were(t, book, book, book, `POST /undo/41 {"id":1}`)
}

func TestATryThatWasRefusedNeedsNoResultToBeCancelled(t *testing.T) {
	f, got := newHotel(t, "\n  hold: {path: /holds, cancel: '/undo/{id}'}", func(w http.ResponseWriter, _ *http.Request, _ int) {
		w.WriteHeader(http.StatusConflict)
	})
	f.refuses("hold", "", "409")
	got.were(t, "POST /holds {}", "POST /holds {}")
}

func TestABodyThatCannotBeReadIsNoNullForALaterStep(t *testing.T) {
	f, got := newHotel(t, "\n  book: {path: /book, compensate: /undo}\n  pay: /pay", func(w http.ResponseWriter, _ *http.Request, _ int) {
		_, _ = io.WriteString(w, "<id>41</id>")
	})
	_, err := f.submit(f.saga("steps: [{name: b, agent: db, op: book}, {agent: db, op: pay, args: {booking: {$from: b}}, pivot: true}]"))
	banktest.Fails(t, err, protocol.ErrCompensated, `the result of step "b" has nothing`)
	got.were(t, "POST /book {}", "POST /undo {}")
}

func TestAMicroServiceTakesPartLikeAnHTTPService(t *testing.T) {
	f, got, keys := newFixture(t, "sqlite"), &requests{}, &requests{}
	service, err := micro.AddService(f.env.Conn(), micro.Config{Name: "hotel", Version: "1.0.0", Endpoint: &micro.EndpointConfig{
		Subject: "hotel.>", Handler: micro.HandlerFunc(func(r micro.Request) {
			var in struct{ Fail []string }
			_ = json.Unmarshal(r.Data(), &in)
			keys.add("%s", r.Headers().Get("Idempotency-Key"))
			if n := got.add("%s %s %s", r.Subject(), r.Headers().Get("Syncpoint-Phase"), r.Headers().Get("Tenant")); n <= len(in.Fail) {
				_ = r.Error(in.Fail[n-1], "sold out", nil)
			} else {
				_ = r.Respond([]byte(`{"id":41}`))
			}
		}),
	}})
	banktest.Succeeds(t, err)
	t.Cleanup(func() { _ = service.Stop() })
	js, _ := jetstream.New(f.env.Conn())
	_, err = js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "audit", Subjects: []string{"audit.>"}})
	banktest.Succeeds(t, err)
	f.serveFile(`nats_service: {headers: {tenant: acme}}
operations:
  book: {subject: hotel.book, compensate: "hotel.bookings.{id}.undo"}
  hold: {subject: "hotel.{room}.hold", confirm: hotel.keep, cancel: {subject: hotel.free, statuses: {404: done}}}
  absent: nobody.here
  stored: audit.book
`)
	f.undone("book", `{"fail":["503","E7"]}`, false)
	const book = "hotel.book action acme"
	got.were(t, book, book, book, "hotel.bookings.41.undo compensate acme")
	key := keys.lines[0]
	keys.were(t, key, key, key, key)
	f.returns("hold", `{"room":12}`, `{"id":41}`)
	got.were(t, "hotel.12.hold try acme", "hotel.keep confirm acme")
	f.refuses("hold", `{"room":12,"fail":["409","404"]}`, "409 Conflict: sold out")
	got.were(t, "hotel.12.hold try acme", "hotel.free cancel acme")
	f.refuses("hold", `{"room":"a.>"}`, "token of a subject")
	for op, cause := range map[string]string{"absent": "no responders", "stored": "a stream has answered"} {
		_, err := f.submit(f.saga("steps: [{agent: db, op: " + op + ", no_compensation: true, retry: {tries: 1}}]"))
		banktest.Fails(t, err, protocol.ErrCompensated, cause)
	}
	got.were(t)
}

func TestMistakesAboutANATSServiceAreNamed(t *testing.T) {
	for operation, want := range map[string]string{
		"hotel.*":       "without wildcards",
		`"{any}.book"`:  "first token",
		"{path: /x}":    `unknown field "path"`,
		"{timeout: 1s}": "subject is missing",
	} {
		_, err := Parse(strings.NewReader("name: a\nnats_service:\noperations:\n  one: "+operation), variables{}.lookup)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", operation, err)
		}
	}
	banktest.Equal(t, "subject",
		mustParse(t, "name: a\nnats_service: hotel\noperations: {one: book}", variables{}).Calls[0].Call.URL, "hotel.book")
}
