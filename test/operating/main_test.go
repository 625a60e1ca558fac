// Package operating_test shows what an operator can find, see and mend.
package operating_test

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

type world struct {
	*testenv.Env
	t    *testing.T
	ctx  context.Context //nolint:containedctx // It is the test's.
	a, b *Bank
}

func newWorld(t *testing.T, config coordinator.Config) world {
	t.Helper()
	t.Parallel()
	config.Logger = Quiet
	env := NewEnv(t, config)
	return world{env, t, Context(t), New(t, env, "a"), New(t, env, "b")}
}

func labelled(pairs ...string) protocol.Labels {
	labels := map[string]string{}
	for _, pair := range pairs {
		key, value, _ := strings.Cut(pair, "=")
		labels[key] = value
	}
	return protocol.LabelsOf(labels)
}

func (w world) start(id string, labels protocol.Labels, steps ...protocol.Step) {
	w.t.Helper()
	_, err := w.Client().Start(w.ctx, protocol.Transaction{ID: id, Steps: steps, Options: protocol.Options{Labels: labels}})
	Succeeds(w.t, err)
}

// ids gives those that pass the filter, from pages of two.
func (w world) ids(filter protocol.Filter) string {
	w.t.Helper()
	var ids []string
	filter.Limit = 2
	for result, err := range w.Client().All(w.ctx, filter) {
		Succeeds(w.t, err)
		ids = append(ids, result.ID)
	}
	slices.Sort(ids)
	return strings.Join(ids, " ")
}

// shown gives a lookup as JSON.
func (w world) shown(id string) string {
	w.t.Helper()
	result, err := w.Client().Lookup(w.ctx, id)
	Succeeds(w.t, err)
	text, err := json.Marshal(result)
	Succeeds(w.t, err)
	return string(text)
}

func (w world) shows(id string, texts ...string) {
	w.t.Helper()
	for _, text := range texts {
		if shown := w.shown(id); !strings.Contains(shown, text) {
			w.t.Errorf("%s lacks %s: %s", id, text, shown)
		}
	}
}

func (w world) restart() {
	w.Coordinator().Crash()
	w.Coordinator().Restart()
}

var pause = protocol.Step{Name: "pause", Signal: "go"}
