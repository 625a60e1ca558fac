// Package monitoring_test holds the metrics, the dashboard, the alert rules and the logs to what is
// really exported.
package monitoring_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestMain(m *testing.M) { dbtest.Main(m) }

func read(t *testing.T, path string) []byte {
	t.Helper()
	text, err := os.ReadFile("../../" + path)
	Succeeds(t, err)
	return text
}

// expressions gives every query of the dashboard and the alert rules.
func expressions(t *testing.T) (queries []string) {
	t.Helper()
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	Succeeds(t, json.Unmarshal(read(t, "deploy/monitoring/dashboard.json"), &dashboard))
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr)
		}
	}
	var alerts struct {
		Groups []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
	Succeeds(t, yaml.Unmarshal(read(t, "deploy/monitoring/alerts.yaml"), &alerts))
	for _, rule := range alerts.Groups[0].Rules {
		queries = append(queries, rule.Expr)
		Equal(t, "the runbook knows "+rule.Alert, bytes.Contains(read(t, "docs/runbook.md"), []byte(rule.Alert)), true)
	}
	return queries
}

func TestMetricsTellWhatHappenedUnderTheNamesThatDashboardAndAlertsUse(t *testing.T) {
	t.Parallel()
	provider, handler, err := process.Prometheus()
	Succeeds(t, err)
	scrape := func() string {
		recorder := httptest.NewRecorder()
		handler.ServeHTTP(recorder, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil))
		return recorder.Body.String()
	}
	env := testenv.NewWith(t, coordinator.Config{MeterProvider: provider, MaxStoreBytes: 1 << 30})
	shows := func(name, label, value string) {
		t.Helper()
		line := regexp.MustCompile(fmt.Sprintf(`(?m)^%s\{.*%s.*\} %s$`, name, label, value))
		env.Eventually("the metrics have "+line.String(), func() bool { return line.MatchString(scrape()) })
	}
	const some = `(0\.0*)?[1-9].*`
	a, b, ctx := New(t, env, "a"), New(t, env, "b"), Context(t)

	b.Participant().Cut()
	answer := Submit(t, env, "redelivered", protocol.Options{}, a.Move(1), b.Move(1))
	shows("syncpoint_agent_in_doubt", `syncpoint_agent="a"`, "1")
	shows("syncpoint_agent_in_doubt_oldest_age_seconds", `syncpoint_agent="a"`, some)
	shows("syncpoint_agent_replicas", `syncpoint_agent="b"`, "0")
	shows("syncpoint_agent_backlog", `syncpoint_agent="b"`, some)
	b.Participant().Heal()
	(<-answer).Is(t, protocol.Committed)
	Got(env.Client().Commit(ctx, "", a.Move(-5000))).Is(t, protocol.RolledBack)
	shows("syncpoint_transactions_total", `syncpoint_outcome="committed"`, "1")
	shows("syncpoint_transactions_total", `syncpoint_outcome="rolled_back"`, "1")
	shows("syncpoint_wave_duration_seconds_count", `syncpoint_wave="commit"`, "1")

	reached, _ := b.Hold("final")
	Submit(t, env, "conflict", protocol.Options{}, b.Call("final", 1))
	Reaches(t, reached)
	Submit(t, env, "retried", protocol.Options{}, a.Read(), b.Move(1))
	shows("syncpoint_new_attempts_total", `syncpoint_agent="b"`, some)

	a.On("compensate", func(context.Context, Move) error { return os.ErrClosed })
	hold := a.Move(1).As("hold")
	hold.Retry.Max = protocol.Duration(time.Millisecond)
	_, err = env.Client().Start(ctx, protocol.Transaction{Steps: []protocol.Step{hold, a.Move(-5000).As("no")}})
	Succeeds(t, err)
	shows("syncpoint_stuck", "", "1")

	c := NewStore(t, OnePhase).Serve(env, "c", agent.Config{})
	crashed := c.Participant().CrashAt(testenv.AfterCommit)
	Submit(t, env, "damaged", protocol.Options{}, c.Move(1))
	Reaches(t, crashed)
	shows("syncpoint_in_doubt", "", "2")
	shows("syncpoint_in_doubt_oldest_age_seconds", "", some)
	shows("syncpoint_resyncs_total", `syncpoint_agent="c"`, some)
	_, err = env.Client().Operator("ops").Force(ctx, "damaged", protocol.RolledBack)
	Succeeds(t, err)
	c.Participant().Restart()
	shows("syncpoint_damaged", "", "1")
	shows("syncpoint_damages_total", "", "1")
	shows("syncpoint_redeliveries_total", `syncpoint_agent="b"`, some)

	exported := scrape()
	for _, query := range expressions(t) {
		for _, name := range regexp.MustCompile(`syncpoint_\w+`).FindAllString(query, -1) {
			if !strings.Contains(exported, "\n"+name+"{") && !strings.Contains(exported, name+`="`) {
				t.Errorf("%s uses %s, which is neither a metric nor a label", query, name)
			}
		}
	}
	for _, match := range regexp.MustCompile(`# TYPE (syncpoint_\w+)`).FindAllStringSubmatch(exported, -1) {
		Equal(t, "the docs have "+match[1], bytes.Contains(read(t, "docs/monitoring.md"), []byte("`"+match[1]+"`")), true)
	}
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func TestLogsCarryIDsAndNeitherTheyNorSpansCarryArguments(t *testing.T) {
	t.Parallel()
	const secret = 4111111111111111
	log := &logBuffer{}
	env := testenv.NewWith(t, coordinator.Config{Logger: slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))})
	a := New(t, env, "a")
	a.On("reserve", func(_ context.Context, in Move) error {
		if a.Runs("reserve") == 1 {
			panic(in.Amount)
		}
		return nil
	})
	a.On("confirm", func(_ context.Context, in Move) error { return fmt.Errorf("card %d was declined", in.Amount) })
	Submit(t, env, "pay-17", protocol.Options{BothWaves: true}, a.Call("reserve", secret))
	env.Eventually("the notice is logged", func() bool { return strings.Contains(log.String(), "notice=resync_failed") })
	a.On("confirm", nil)
	ids := regexp.MustCompile(`id=pay-17 .*trace_id=` + env.Finished("pay-17").TraceID)
	for line := range strings.Lines(log.String()) {
		if strings.Contains(line, "resync_failed") || strings.Contains(line, "a task failed") {
			Equal(t, "ids in "+line, ids.MatchString(line), true)
		}
	}
	told := log.String()
	for _, span := range env.Spans() {
		told += fmt.Sprint(span.Name(), span.Attributes(), span.Events(), span.Status())
	}
	Equal(t, "the argument is told", strings.Contains(told, fmt.Sprint(secret)), false)
}
