// Package demo is a tour of two-phase commit and sagas that needs no set-up. All that it draws is read
// back from a real coordinator and real files.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/render"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const introduction = `A NATS server, a coordinator and three agents now run in this process.
Each timeline is the coordinator's own record of what happened, and each
balance is read back from an SQLite file.`

// tour is one run of the demo.
type tour struct {
	world
	out *render.Printer
}

// Run plays the scenes, and leaves nothing behind. It fails if one of them ends otherwise than it says.
func Run(ctx context.Context, out io.Writer) (err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, 2*time.Minute, errors.New("the demo took too long"))
	defer cancel()
	dir, err := os.MkdirTemp("", "syncpoint-demo-")
	if err != nil {
		return err
	}
	t := &tour{out: render.NewPrinter(out)}
	defer func() { err = errors.Join(err, t.close(), os.RemoveAll(dir), t.out.Err()) }()
	if err := t.start(ctx, dir); err != nil {
		return err
	}
	if err := t.introduce(ctx); err != nil {
		return err
	}
	for i, s := range scenes {
		t.heading(fmt.Sprintf("%d. %s", i+1, s.title))
		if err := t.play(ctx, s); err != nil {
			return fmt.Errorf("%s: %w", s.id, err)
		}
	}
	t.conclude()
	return nil
}

func (t *tour) introduce(ctx context.Context) error {
	t.out.Linef("%s: work in several services happens everywhere or nowhere.\n", t.out.Paint(render.Bold, "Syncpoint"))
	t.say(introduction)
	t.out.Linef("")
	t.list([][2]string{
		{"bank-a", "has alice's account; holds a debit until the decision"},
		{"bank-b", "has bob's account; cannot prepare, so it goes last"},
		{"limits", "checks that a payment is at most 50; changes nothing"},
	})
	t.out.Linef("")
	return t.printBalances(ctx, "balances")
}

func (t *tour) play(ctx context.Context, s scene) error {
	t.say(s.story)
	t.out.Linef("")
	if err := s.play(t, ctx, s.transaction()); err != nil {
		return err
	}
	result, err := t.lookUpUntil(ctx, s.id, func(r protocol.Result) bool {
		return slices.ContainsFunc(r.Timeline, func(e protocol.Event) bool { return e.Kind == protocol.EventFinished })
	})
	if err != nil {
		return err
	}
	t.out.Timeline(result.Timeline)
	t.out.Linef("")
	t.out.Summary("  ", result)
	if result.Outcome != s.want {
		return fmt.Errorf("the outcome is %s, where %s was expected", result.Outcome, s.want)
	}
	return t.printBalances(ctx, "balances")
}

func (t *tour) conclude() {
	t.heading("Next")
	t.list([][2]string{
		{"coord serve", "runs a coordinator, with its own NATS"},
		{"agent --config FILE", "puts a database behind named operations"},
		{"coord submit FILE", "runs transactions from JSON or YAML"},
		{"coord show ID", "draws the timeline of any of them"},
	})
}

func (t *tour) lookUpUntil(ctx context.Context, id string, done func(protocol.Result) bool) (protocol.Result, error) {
	ticker := time.NewTicker(10 * time.Millisecond)
	defer ticker.Stop()
	for {
		// The lookup fails once the context has ended.
		if result, err := t.rig.Client.Lookup(ctx, id); err != nil || done(result) {
			return result, err
		}
		<-ticker.C
	}
}

// printBalances also checks that money is neither made nor lost, unless some is on hold.
func (t *tour) printBalances(ctx context.Context, label string) error {
	accounts, err := t.accounts(ctx)
	if err != nil {
		return fmt.Errorf("read the balances: %w", err)
	}
	var parts []string
	total, held := 0, 0
	for _, a := range accounts {
		part := a.name + " " + t.out.Paint(render.Bold, fmt.Sprint(a.balance))
		if a.held != 0 {
			part += t.out.Paint(render.Yellow, fmt.Sprintf(" (and %d on hold)", a.held))
		}
		parts, total, held = append(parts, part), total+a.balance, held+a.held
	}
	t.out.Linef("  %s %s = %d", t.out.Paint(render.Faint, label+":"), strings.Join(parts, " + "), total)
	if want := openingBalance * len(accounts); held == 0 && total != want {
		return fmt.Errorf("the balances add up to %d, not %d", total, want)
	}
	return nil
}

func (t *tour) heading(title string) {
	const width = 78
	t.out.Linef("\n%s %s\n", t.out.Paint(render.Bold, title), t.out.Paint(render.Faint, strings.Repeat("─", width-len(title)-1)))
}

func (t *tour) say(text string) {
	for line := range strings.SplitSeq(text, "\n") {
		t.out.Linef("  %s", line)
	}
}

func (t *tour) list(entries [][2]string) {
	table := t.out.Table("    ")
	for _, entry := range entries {
		table.Add(render.Cell{Text: entry[0], Style: render.Cyan}, render.Cell{Text: entry[1]})
	}
	table.Flush()
}
