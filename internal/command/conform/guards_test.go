package conform_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/command/conform"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// stops runs the test, and wants an error with the exit status and the words.
func (s *site) stops(ctx context.Context, status int, words string) conform.Report {
	s.Helper()
	report, err := s.run(ctx)
	if err == nil || process.ExitStatus(err) != status || !strings.Contains(err.Error(), words) {
		s.Errorf("want status %d and %q, got %v with status %d and:\n%s", status, words, err, process.ExitStatus(err), text(report))
	}
	return report
}

func TestTheTestProtectsWhatItMeets(t *testing.T) {
	together(t, map[string]func(*site){
		"it refuses a namespace that has a journal, and makes nothing there": func(s *site) {
			link := s.link(conform.Namespace)
			_, err := link.OpenJournal(s.Context(), 0, jetstream.Storage{})
			must(s.T, err)
			s.stops(s.Context(), process.ExitUsage, "has a coordinator or its journal")
			if streams, err := link.Streams(s.Context()); err != nil || len(streams) != 1 {
				s.Errorf("the namespace has the streams %v, error %v", streams, err)
			}
		},
		"it says which agent did not start": func(s *site) {
			s.config.StartTimeout = 100 * time.Millisecond
			s.stops(s.Context(), process.ExitUnknown, "did not announce itself on conform.announce.counter")
		},
		"it names an operation that is missing": func(s *site) {
			startRelay(s, fault{announcement: func(_ *relay, heard *protocol.Announcement, _ *nats.Msg) bool {
				delete(heard.Declaration.Operations, "refuse")
				return false
			}})
			s.stops(s.Context(), process.ExitUsage, `no operation "refuse"`)
		},
		"it refuses a second test of the agent, and an interrupt leaves nothing prepared": func(s *site) {
			store := serveMemory(s, agent.Config{})
			ctx, interrupt := context.WithCancelCause(s.Context())
			restart, held := s.config.Restart, 0
			s.config.Restart = func(ctx context.Context) error {
				s.stops(ctx, process.ExitUsage, "another `coord conform`")
				interrupt(errors.New("interrupted"))
				held = store.Held()
				return restart(ctx)
			}
			report := s.stops(ctx, process.ExitUnknown, "interrupted")
			if held == 0 || store.Held() != 0 || store.Markers() > 2 || duties(report, conform.Failed) != nil {
				s.Errorf("of %d branches, %d are left, with %d markers:\n%s", held, store.Held(), store.Markers(), text(report))
			}
		},
		"it rolls back what a killed test has left, and no other branch": func(s *site) {
			store := memory.NewStore()
			res := memory.New(store)
			_, err := res.Open(s.Context(), resource.Owner{Namespace: string(conform.Namespace), Agent: name})
			must(s.T, err)
			for _, journal := range []string{"c04f040123456789", "5f0c1d2e3a4b6978"} {
				session, err := res.Begin(s.Context(), resource.Claim{
					Key: protocol.BranchKey{Journal: journal, Attempt: uuid.NewString(), Branch: "0"},
				})
				must(s.T, err)
				must(s.T, session.Prepare(s.Context(), resource.Marker{State: resource.StateCommitted}))
			}
			inMemory.serve(s, memory.New(store), agent.Config{})
			s.passes(1, 11)
			left, err := res.Recover(s.Context())
			if err != nil || len(left.Prepared) != 1 || left.Prepared[0].Key.Journal != "5f0c1d2e3a4b6978" {
				s.Errorf("prepared are %v, error %v", left.Prepared, err)
			}
		},
		"it shows what the agent says safely, and tries no more once the first check has failed": func(s *site) {
			startRelay(s, fault{record: func(_ *relay, record *protocol.Record) bool {
				record.Outcome, record.Reason = protocol.RolledBack, &protocol.Reason{Message: "\x1b[2J\u009b\u202e"}
				return false
			}})
			report, err := s.run(s.Context())
			printed := text(report)
			hasControls := strings.ContainsAny(printed, "\x1b\u009b\u202e")
			if err != nil || len(duties(report, conform.NotTried)) != 10 || hasControls || !strings.Contains(printed, `[2J\u009b\u202e`) {
				s.Errorf("error %v, and %q", err, printed)
			}
		},
		"it reports a restart that fails": func(s *site) {
			store := serveMemory(s, agent.Config{})
			s.config.Restart = conform.Shell("echo no such service; exit 7")
			s.stops(s.Context(), process.ExitUnknown, `(exit status 7), and printed "no such service"`)
			if store.Held() != 0 {
				s.Errorf("%d branches are left", store.Held())
			}
		},
	}, func(s *site, run func(*site)) { run(s) })
}
