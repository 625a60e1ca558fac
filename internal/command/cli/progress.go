package cli

import (
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/command/batch"
)

const redrawEvery = 100 * time.Millisecond

// progress is the batch.Observer of a job: it prints results, and keeps a line on the terminal.
type progress struct {
	*reporter
	in *input
	// sharesScreen says that results go to a terminal too, where they would run into the line.
	sharesScreen bool
	// began is when the last row of earlier runs was skipped, which the rate leaves out.
	began, drawn time.Time
}

func newProgress(s *Session, in *input) *progress {
	return &progress{reporter: &reporter{Session: s, name: in.name}, in: in, sharesScreen: s.out.Terminal(), began: time.Now()}
}

func (p *progress) Note(text string) { p.notef("%s", text) }

func (p *progress) Answered(answer batch.Answer) error {
	if p.sharesScreen {
		p.stderr.Show("")
		p.drawn = time.Time{}
	}
	p.report(answer)
	return p.written()
}

func (p *progress) Progress(tally batch.Tally) {
	if !p.stderr.Terminal() {
		return
	}
	now, ran := time.Now(), tally.Done()-tally.Skipped
	if ran == 0 {
		p.began = now
	}
	if now.Sub(p.drawn) < redrawEvery {
		return
	}
	p.drawn = now
	text := fmt.Sprintf("checking the rows that are done: %d", tally.Skipped)
	if ran > 0 {
		text = fmt.Sprintf("rows done: %d, failed: %d, %.0f a second", tally.Done(), tally.Failed, float64(ran)/now.Sub(p.began).Seconds())
	}
	if p.in.size > 0 {
		// Counting the rows first would take a pass of its own, so this goes by bytes.
		text += fmt.Sprintf(", %d%% read", min(100, 100*p.in.consumed.Load()/p.in.size))
	}
	p.stderr.Show(text)
}
