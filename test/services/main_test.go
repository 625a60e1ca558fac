package services

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	httpToken  = "http-s3cret"
	serviceKey = "service-s3cret"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func patiently(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

const agentFile = `
name: %s
http:
  url: %s/api
  headers: {X-Key: "${SERVICE_KEY}"}
operations:
  book: {path: /book, compensate: /unbook, require: [seats]}
  hold: {path: /hold, confirm: /keep, cancel: {path: /free, method: DELETE}}
  ask: {path: /ask, compensate: /unbook, statuses: {202: later}}
`

// trip is a coordinator, and an agent each for two services.
type trip struct {
	*proctest.Deployment
	t              *testing.T
	coordinator    *proctest.Process
	agents         []*proctest.Process
	flights, hotel *service
}

func newTrip(t *testing.T) *trip {
	t.Parallel()
	if _, err := exec.LookPath("curl"); err != nil && os.Getenv("SYNCPOINT_REQUIRE_SERVICES") != "1" {
		t.Skip("curl is not installed")
	}
	built := proctest.CommandsFor(t)
	w := &trip{t: t, flights: newService(t, 10), hotel: newService(t, 4)}
	var err error
	w.Deployment, err = proctest.NewDeployment(t.Context(), built, t.TempDir(),
		process.TokenVariable+"="+httpToken, "SERVICE_KEY="+serviceKey)
	must(t, err)
	t.Cleanup(func() {
		w.Close()
		if t.Failed() {
			t.Log(w.Logs(30))
		}
	})
	// A repeat after silence would blur the calls that the tests count.
	w.coordinator, err = w.Coordinator(t.Context(), "--link-timeout", "15s", "--log-level", "debug")
	must(t, err)
	for name, s := range map[string]*service{"flights": w.flights, "hotel": w.hotel} {
		agent, err := w.Agent(t.Context(), name, fmt.Sprintf(agentFile, name, s.url))
		must(t, err)
		w.agents = append(w.agents, agent)
	}
	for _, p := range append([]*proctest.Process{w.coordinator}, w.agents...) {
		must(t, p.Start())
		must(t, p.WaitReady(patiently(t)))
	}
	return w
}

// curl calls the coordinator, and checks the outcome in its answer unless that is empty.
func (w *trip) curl(outcome protocol.Outcome, path string, args ...string) (result protocol.Result) {
	w.t.Helper()
	args = slices.Concat([]string{
		"-q", "-sS", "--noproxy", "*", "-H", "Authorization: Bearer " + httpToken, "http://" + w.coordinator.HTTP + path,
	}, args)
	output, err := exec.CommandContext(patiently(w.t), "curl", args...).CombinedOutput()
	if err != nil || json.Unmarshal(output, &result) != nil || result.Outcome == "" || outcome != "" && result.Outcome != outcome {
		w.t.Fatalf("curl %s gave %v and %s, want %s", path, err, output, outcome)
	}
	return result
}
