package services

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	transactions = "/v1/transactions"
	book, unbook = "POST /api/book action", "POST /api/unbook compensate"
	try, confirm = "POST /api/hold try", "POST /api/keep confirm"
	cancel       = "DELETE /api/free cancel"
)

// saga books as many beds as the flights' answer says.
func saga(id string, seats int) string {
	return fmt.Sprintf(`{"id": %q, "steps": [
		{"name": "fly", "agent": "flights", "op": "book", "args": {"seats": %d, "card": "argument-s3cret"}},
		{"name": "stay", "agent": "hotel", "op": "book", "args": {"seats": {"$from": "fly.seats"}}}]}`, id, seats)
}

func TestASagaOverTwoPlainServicesRunsFromCurlAndCompensates(t *testing.T) {
	const id, trace = "trip 9/é+%", "4bf92f3577b34da6a3ce929d0e0e4736"
	w := newTrip(t)
	w.flights.fail(429)
	w.curl(protocol.Completed, transactions, "-d", saga(id, 3), "-H", "traceparent: 00-"+trace+"-00f067aa0ba902b7-01")
	calls := w.flights.got(id, 7, book, book)
	if waited := calls[1].at.Sub(calls[0].at); waited < time.Second {
		t.Errorf("the retry came after %s, sooner than Retry-After", waited)
	}
	if stay := w.hotel.got(id, 1, book)[0]; !strings.Contains(stay.traceparent, trace) || stay.key == calls[0].key || stay.token != "" {
		t.Errorf("the second step got %+v", stay)
	}

	w.flights.fail(200, 503)
	result := w.curl(protocol.Compensated, transactions, "-d", saga("trip-10", 2))
	if !strings.Contains(result.Reason.Message, "409 Conflict: sold out") {
		t.Errorf("the reason is %v", result.Reason)
	}
	w.flights.got("trip-10", 7, book, unbook, unbook)
	w.hotel.got("trip-10", 1, book)
	if logs := w.Logs(1000); strings.Contains(logs, "s3cret") {
		t.Errorf("the logs have a secret:\n%s", logs)
	}
}

func TestBranchesOverHTTPAreAllConfirmedOrAllCancelled(t *testing.T) {
	w := newTrip(t)
	hold := func(id, timeout string, seats int) string {
		return fmt.Sprintf(`{"id": %q, "timeout": %q, "branches": [
			{"agent": "flights", "op": "hold", "args": {"seats": %[3]d}}, {"agent": "hotel", "op": "hold", "args": {"seats": %[3]d}}]}`,
			id, timeout, seats)
	}
	w.hotel.fail(200, 500)
	w.curl(protocol.Committed, transactions, "-d", hold("fits", "1m", 3))
	w.flights.got("fits", 7, try, confirm)
	w.hotel.got("fits", 1, try, confirm, confirm)

	w.curl(protocol.RolledBack, transactions, "-d", hold("too many", "1m", 2))
	// The refusal may overtake the other try, so only the seats and the cancel are certain.
	w.flights.heard("too many", 7, cancel)

	// The hotel takes the seat, and never says so.
	w.hotel.failPhase("try")
	reason := w.curl(protocol.RolledBack, transactions, "-d", hold("unheard", "2s", 1)).Reason
	if reason.Code != protocol.ReasonVoteTimeout {
		t.Errorf("the reason is %v", reason)
	}
	w.flights.heard("unheard", 7, cancel)
	w.hotel.heard("unheard", 1, cancel)
}

func TestAServiceThatAnswers202CompletesItsStepLaterByTheToken(t *testing.T) {
	w := newTrip(t)
	w.curl(protocol.Pending, transactions+"?wait=false", "-d", "{id: later, steps: [{agent: hotel, op: ask, args: {seats: 1}}]}")
	for w.curl(protocol.Pending, transactions+"/later?wait=50ms").Steps[0].State != protocol.StateAwaitingAnswer {
		t.Log("the step has yet to be accepted")
	}
	token := w.hotel.got("later", 3, "POST /api/ask action")[0].token
	w.curl("", "/v1/steps/"+token+"/complete", "-d", `{"result": "room 12"}`)
	if result := w.curl(protocol.Completed, transactions+"/later?wait=true").Steps[0].Result; string(result) != `"room 12"` {
		t.Errorf("the result is %s", result)
	}
}

func TestTheAgentCommandHasTheCoordinatorsGuards(t *testing.T) {
	w := newTrip(t)
	for _, p := range append(w.agents, w.coordinator) {
		if err := p.Probe(t.Context(), "/metrics"); err == nil || !strings.Contains(err.Error(), "401") {
			t.Errorf("/metrics without the token: %v", err)
		}
	}
	// No socket can have this port, so nothing is bound even if the guard fails.
	exposed := w.AgentVerb("--http", "0.0.0.0:99999")
	must(t, exposed.Start(process.TokenVariable+"="))
	status, err := exposed.Wait(patiently(t))
	if err != nil || status != process.ExitUsage || !strings.Contains(exposed.Log(), process.TokenVariable) {
		t.Errorf("beyond loopback without a token: status %d, %v, %s", status, err, exposed.Log())
	}
}
