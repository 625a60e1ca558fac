package monitoring_test

import (
	"context"
	"fmt"
	"log/slog"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestAnAgentFoldsItsFailuresAndGivesTheirCauseWithoutArguments(t *testing.T) {
	t.Parallel()
	const sagas, secret = 40, "card_4111_1111"
	for kind, cause := range map[Kind]string{
		Postgres: "SQLSTATE 42P01: a table does not exist",
		MariaDB:  "MySQL error 1146, SQLSTATE 42S02: a table does not exist",
		SQLite:   "*sqlite.Error with code 1",
	} {
		t.Run(string(kind), func(t *testing.T) {
			_, missing := NewStore(t, kind).DB.ExecContext(t.Context(), "DELETE FROM "+secret)
			Equal(t, "the database quotes the argument", strings.Contains(missing.Error(), secret), true)
			log, env := &logBuffer{}, testenv.NewWith(t, coordinator.Config{Logger: Quiet})
			a := NewStore(t, Memory).Serve(env, "a", agent.Config{Logger: slog.New(slog.NewTextHandler(log, nil))})
			var failures atomic.Int64
			a.On("compensate", func(context.Context, Move) error {
				failures.Add(1)
				return fmt.Errorf("return %s: %w", secret, missing)
			})
			for range sagas {
				_, err := env.Client().Start(Context(t), protocol.Transaction{
					Steps: []protocol.Step{a.Move(1).As("in"), a.Move(-1 << 40).As("out")},
				})
				Succeeds(t, err)
			}
			env.Eventually("the compensations keep failing", func() bool { return failures.Load() >= 2*sagas })
			a.Participant().Stop()

			told := log.String()
			pattern := regexp.MustCompile(`kind=compensate ops=move id=\S+ .* error="` + regexp.QuoteMeta(cause) + `" repeats=(\d+)`)
			lines := pattern.FindAllStringSubmatch(told, -1)
			counted := 1
			for _, line := range lines {
				repeats, _ := strconv.Atoi(line[1])
				counted += repeats
			}
			if strings.Count(told, "a task failed") > 6 || counted < sagas || strings.Contains(told, secret) {
				t.Errorf("%d failures were logged as:\n%s", failures.Load(), told)
			}
		})
	}
}
