package bench

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestMeasureCountsOnlyWhatEndsWithinTheDuration(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// The clock is a fake one: client 0 takes 10 ms, and client 1 takes 100 ms.
		load := Load{Clients: 2, Warmup: time.Second, Duration: 2 * time.Second}
		got, err := Measure(t.Context(), load, func(_ context.Context, client int) error {
			<-time.After(time.Duration(10+90*client) * time.Millisecond)
			return nil
		})
		if want := (Stats{Count: 220, PerSecond: 110, P50: 10 * time.Millisecond, P99: 100 * time.Millisecond}); err != nil || got != want {
			t.Errorf("got %+v, %v", got, err)
		}
	})
}

func TestOneFailureEndsTheMeasurement(t *testing.T) {
	broken := errors.New("broken")
	_, err := Measure(t.Context(), Load{Clients: 2, Duration: time.Hour}, func(ctx context.Context, client int) error {
		if client == 0 {
			return broken
		}
		<-ctx.Done()
		return ctx.Err()
	})
	if !errors.Is(err, broken) {
		t.Errorf("got %v", err)
	}
}

func smallRun() Config {
	return Config{Load: Load{Clients: 2, Duration: time.Second}, Mode: ModeTwoPhase, Agents: 1, Logger: slog.New(slog.DiscardHandler)}
}

func TestEvenALoneNullAgentGoesThroughBothWaves(t *testing.T) {
	d, err := Deploy(t.Context(), smallRun())
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = d.Close() }()
	if err := d.TwoPhase(t.Context(), 0); err != nil {
		t.Fatal(err)
	}
	page, err := d.rig.Client.List(t.Context(), protocol.Filter{})
	if err != nil || len(page.Results) != 1 {
		t.Fatalf("got %+v, %v", page, err)
	}
	result, err := d.rig.Client.Lookup(t.Context(), page.Results[0].ID)
	details := map[protocol.EventKind]string{}
	for _, event := range result.Timeline {
		details[event.Kind] = event.Detail
	}
	if err != nil || details[protocol.EventVote] != "yes" || details[protocol.EventAck] != "committed" {
		t.Errorf("got %+v, %v", result.Timeline, err)
	}
}

func TestASagaHasAStepAtEachAgentOneAfterAnother(t *testing.T) {
	config := smallRun()
	config.Mode, config.Agents = ModeSaga, 2
	d, err := Deploy(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = d.Close() }()
	if err := d.Saga(t.Context(), 0); err != nil {
		t.Fatal(err)
	}
	page, err := d.rig.Client.List(t.Context(), protocol.Filter{Outcome: protocol.Completed})
	if err != nil || len(page.Results) != 1 {
		t.Fatalf("got %+v, %v", page, err)
	}
	if steps := page.Results[0].Steps; len(steps) != 2 || steps[0].Agent == steps[1].Agent || len(steps[1].After) != 1 {
		t.Errorf("got %+v", steps)
	}
}

func TestARunOnAnExistingNATSDeletesItsOwnStreamsOnly(t *testing.T) {
	server, err := natsserver.Start(natsserver.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0"})
	if err != nil {
		t.Fatal(err)
	}
	defer server.Stop()
	streams := func() int {
		info, err := server.Jsz(nil)
		if err != nil {
			t.Fatal(err)
		}
		return info.Streams
	}
	config := smallRun()
	config.URLs = server.ClientURL()
	neighbour, err := Deploy(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = neighbour.Close() }()
	before := streams()
	var profile bytes.Buffer
	config.CPUProfile = &profile
	report, err := Run(t.Context(), config)
	if err != nil || report.Transactions == 0 || report.Ratio <= 0 || report.Fsync != "unknown" || profile.Len() == 0 {
		t.Errorf("got %+v, %v", report, err)
	}
	if after := streams(); after != before {
		t.Errorf("%d streams before, and %d after", before, after)
	}
}
