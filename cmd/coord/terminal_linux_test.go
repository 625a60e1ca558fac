package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
)

// newTerminal gives a pseudo-terminal, with what it shows and where to type.
func newTerminal(t *testing.T) (terminal *os.File, screen *stream, keyboard io.Writer) {
	outside, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	banktest.Succeeds(t, err)
	t.Cleanup(func() { _ = outside.Close() })
	banktest.Succeeds(t, unix.IoctlSetPointerInt(int(outside.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(outside.Fd()), unix.TIOCGPTN)
	banktest.Succeeds(t, err)
	terminal, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	banktest.Succeeds(t, err)
	t.Cleanup(func() { _ = terminal.Close() })
	screen = &stream{written: make(chan struct{}, 1)}
	go func() { _, _ = io.Copy(screen, outside) }()
	return terminal, screen, outside
}

func TestForceAsksAtATerminalAndTakesOnlyYes(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	submit := b.inDoubt()
	terminal, _, keyboard := newTerminal(t)
	answer := func(text string) *invocation {
		force := start(t, terminal, "force", "p", "commit", "--wait", "0", "--nats", b.URL())
		force.stderr.await(t, `(?s)p  pending.*If it was to roll back.*Force a commit of p\? \[y/N\]`)
		_, _ = fmt.Fprint(keyboard, text)
		return force
	}
	answer("\n").exits(2, "nothing was changed")
	answer("Y\n").exits(0, "p  committed")
	b.Participant("b").Restart()
	submit.exits(0)
}

func TestABatchShowsProgressOnlyOnATerminal(t *testing.T) {
	t.Setenv("TERM", "xterm")
	b := newBanks(t, coordinator.Config{})
	file := fileWith(t, nameless(1, 2, 3))
	terminal, screen, _ := newTerminal(t)
	args := []string{"submit", file, "--job", "seen", "--nats", b.URL()}
	banktest.Equal(t, "status", run(t.Context(), args, nil, io.Discard, terminal), 0)
	screen.await(t, `rows done: 1, failed: 0, \d+ a second, 100% read.*\r\x1b\[Kcoord: job "seen" has finished`)
	if text := b.coord("", "submit", file, "--job", "unseen").exits(0).stderr.String(); strings.Contains(text, "rows done") {
		t.Errorf("a pipe got %q", text)
	}
}
