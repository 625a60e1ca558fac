package natssetups_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/doctortest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// These are the streams as an administrator would make them beforehand.

func journalStream() natsjs.StreamConfig {
	return natsjs.StreamConfig{Name: ns.JournalStream(0), Subjects: []string{ns.Journal(0)}, Discard: natsjs.DiscardNew}
}

func eventStream() natsjs.StreamConfig {
	return natsjs.StreamConfig{Name: ns.EventStream(), Subjects: []string{ns.EventSubjects()}}
}

func agentStream() natsjs.StreamConfig {
	return natsjs.StreamConfig{Name: ns.AgentStream("a"), Subjects: []string{ns.AgentSubjects("a")}, Discard: natsjs.DiscardNew}
}

func registryStream() natsjs.StreamConfig {
	return natsjs.StreamConfig{Name: ns.RegistryStream(), Subjects: []string{ns.RegistrySubjects()}, MaxMsgsPerSubject: 1}
}

func limited(config natsjs.StreamConfig, bytes, messages int64) natsjs.StreamConfig {
	config.MaxBytes, config.MaxMsgs = bytes, messages
	return config
}

// transfers moves 1 between two banks again and again.
type transfers struct {
	t    *testing.T
	env  *testenv.Env
	a, b *Bank
	done int64
}

func newTransfers(t *testing.T, url string, config coordinator.Config) *transfers {
	env := testenv.NewAt(t, url, config)
	return &transfers{t: t, env: env, a: New(t, env, "a"), b: New(t, env, "b")}
}

func (w *transfers) next() error {
	_, err := w.env.Client().Submit(Context(w.t), protocol.Transaction{
		ID: rand.Text(), Branches: []protocol.Branch{w.a.Move(-1), w.b.Move(1)}, Options: protocol.Options{LastAgent: protocol.NoLastAgent},
	})
	if err == nil {
		w.done++
	}
	return err
}

// untilBusy also checks that all that was admitted has finished.
func (w *transfers) untilBusy(texts ...string) {
	w.t.Helper()
	err := w.next()
	for err == nil && w.done < Opening {
		err = w.next()
	}
	Fails(w.t, err, protocol.ErrBusy, texts...)
	w.a.Settles(-w.done)
	w.b.Settles(w.done)
	untilSays(w.t, w.env.Coordinator().Ready, texts...)
}

func (w *transfers) resume() {
	w.t.Helper()
	until(w.t, w.env.Coordinator().Ready)
	Succeeds(w.t, w.next())
}

func TestStreamThatNearsItsLimitMakesNewWorkBusyUntilThatIsRaised(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		config  natsjs.StreamConfig
		setting string
	}{
		{limited(journalStream(), 96<<10, 0), "max_bytes"}, {limited(journalStream(), 0, 100), "max_msgs"},
		{limited(eventStream(), 64<<10, 0), "max_bytes"}, {limited(eventStream(), 0, 20), "max_msgs"},
	} {
		t.Run(c.config.Name+" "+c.setting, func(t *testing.T) {
			t.Parallel()
			url := startNATS(t, "").ClientURL()
			js := jetStream(t, url)
			stream := makeStream(t, js, c.config)
			w := newTransfers(t, url, coordinator.Config{})
			w.untilBusy(c.config.Name, c.setting)
			doctortest.Want(t, examine(t, doctor.Target{URLs: url}), "store", doctor.Fail, c.config.Name, c.setting)
			info, err := stream.Info(Context(t))
			Succeeds(t, err)
			Equal(t, "the first message that is kept", info.State.FirstSeq, 1)

			_, err = js.UpdateStream(Context(t), limited(info.Config, 0, 0))
			Succeeds(t, err)
			w.resume()
		})
	}
}

func TestManyCallersAreToldBusyBeforeAJournalFills(t *testing.T) {
	t.Parallel()
	url := startNATS(t, "").ClientURL()
	makeStream(t, jetStream(t, url), limited(journalStream(), 512<<10, 0))
	w, ctx := newTransfers(t, url, coordinator.Config{}), Context(t)
	var callers sync.WaitGroup
	for range 32 {
		callers.Go(func() {
			var err error
			for err == nil {
				_, err = w.env.Client().Commit(ctx, "", w.a.Read(), w.b.Read())
			}
			if !errors.Is(err, protocol.ErrBusy) {
				t.Error(err)
			}
		})
	}
	callers.Wait()
}

func TestAgentsStreamWithALimitIsTrimmedBeforeItFills(t *testing.T) {
	t.Parallel()
	// The owner reads the stream's size while transfers go on, so admission stops a few transfers late. The fifth of the
	// stream that is kept for finishing must hold those. Here it holds at least 30.
	for setting, config := range map[string]natsjs.StreamConfig{
		"max_bytes": limited(agentStream(), 256<<10, 0), "max_msgs": limited(agentStream(), 0, 600),
	} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			url := startNATS(t, "").ClientURL()
			js := jetStream(t, url)
			makeStream(t, js, config)
			w := newTransfers(t, url, coordinator.Config{})
			for w.done < 400 {
				if err := w.next(); !errors.Is(err, protocol.ErrBusy) {
					Succeeds(t, err)
				}
			}
			w.a.Settles(-w.done)

			// A reader that lags keeps its frames from being trimmed.
			_, err := js.CreateConsumer(Context(t), config.Name, natsjs.ConsumerConfig{Durable: "lagging"})
			Succeeds(t, err)
			w.untilBusy(config.Name, setting)
			Succeeds(t, js.DeleteConsumer(Context(t), config.Name, "lagging"))
			w.resume()
		})
	}
}

const sharedRoom = 4 << 20

// sharedServer has two accounts. The function has the other one store so many tenths of the room.
func sharedServer(t *testing.T) (s *natsserver.Server, fill func(tenths int)) {
	s = startNATS(t, fmt.Sprintf(`jetstream {max_file_store: %d}
		accounts {APP {jetstream: enabled, users: [{user: app, password: app}]}, `+
		`OTHER {jetstream: enabled, users: [{user: other, password: other}]}}`, sharedRoom),
		func(o *server.Options) { o.HTTPHost, o.HTTPPort = "127.0.0.1", server.RANDOM_PORT })
	js := jetStream(t, as("other", s))
	stream := makeStream(t, js, natsjs.StreamConfig{Name: "BULK"})
	return s, func(tenths int) {
		Succeeds(t, stream.Purge(Context(t)))
		for range tenths {
			_, err := js.Publish(Context(t), "BULK", make([]byte, sharedRoom/10))
			Succeeds(t, err)
		}
	}
}

func TestServerThatAnotherAccountFillsMakesNewWorkBusy(t *testing.T) {
	t.Parallel()
	for _, way := range []string{"by its monitoring port", "in this process"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			s, fill := sharedServer(t)
			monitor := "http://" + s.MonitorAddr().String()
			config := coordinator.Config{MonitorURLs: []string{monitor}}
			if way == "in this process" {
				config = coordinator.Config{ServerStore: s.Store}
			}
			w := newTransfers(t, as("app", s), config)
			fill(9)
			w.untilBusy("all its accounts", "max_file_store")
			doctortest.Want(t, examine(t, doctor.Target{URLs: as("app", s)}, monitor),
				"store", doctor.Fail, "all its accounts", "max_file_store")
			fill(0)
			w.resume()
		})
	}
}

func TestServerThatFillsUnseenIsNamedOnceItRefusesAWrite(t *testing.T) {
	t.Parallel()
	s, fill := sharedServer(t)
	w := newTransfers(t, as("app", s), coordinator.Config{})
	doctortest.Want(t, examine(t, doctor.Target{URLs: as("app", s)}), "server_store", doctor.Warn, "--nats-monitor")
	fill(10)
	ctx := Context(t)
	answer := Go(func() (protocol.Result, error) { return w.env.Client().Commit(ctx, "late", w.a.Move(-1), w.b.Move(1)) })
	untilSays(t, w.env.Coordinator().Ready, "refuses writes", "max_file_store", "--nats-monitor")
	fill(0)
	switch got := <-answer; got.Outcome {
	case protocol.Committed:
		w.env.Finished("late")
		w.b.Settles(1)
	default:
		w.b.Settles(0)
	}
	w.resume()
}
