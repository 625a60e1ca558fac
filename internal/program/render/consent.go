package render

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/user"
	"strings"

	"github.com/spf13/pflag"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Consent holds --by and --yes, the flags of the commands that override the protocol.
type Consent struct {
	by  string
	yes bool
}

// RegisterBy adds --by alone, for a verb that risks nothing.
func (f *Consent) RegisterBy(flags *pflag.FlagSet) {
	flags.StringVar(&f.by, "by", "", "the operator's `name`, for the record (default user@host)")
}

// Register adds both flags.
func (f *Consent) Register(flags *pflag.FlagSet) {
	f.RegisterBy(flags)
	flags.BoolVarP(&f.yes, "yes", "y", false, "do not ask")
}

// By gives the operator's name.
func (f *Consent) By() string {
	if f.by != "" {
		return f.by
	}
	// A container may run under a number that has no account.
	name := cmp.Or(os.Getenv("USER"), fmt.Sprint("uid", os.Getuid()))
	if account, err := user.Current(); err == nil {
		name = account.Username
	}
	host, _ := os.Hostname()
	return name + "@" + cmp.Or(host, "unknown")
}

// Question is what an operator must agree to.
type Question struct {
	// Show prints what is about to be changed.
	Show       func(*Printer)
	Risk, Text string
}

// Ask is nil with --yes, or if the person at the terminal says yes. An answer from a pipe does
// not count, as whoever wrote it has not read the question.
func (f *Consent) Ask(ctx context.Context, stdin io.Reader, stderr io.Writer, q Question) error {
	if f.yes {
		return nil
	}
	out := NewPrinter(stderr)
	q.Show(out)
	out.Linef("\n%s\n", q.Risk)
	if !IsTerminal(stdin) {
		return errors.New("nothing was changed: there is no terminal to ask at, so add --yes to go ahead")
	}
	_, _ = fmt.Fprintf(stderr, "%s [y/N] ", Escape(q.Text))
	answers := make(chan string, 1)
	go func() {
		answer, _ := bufio.NewReader(stdin).ReadString('\n')
		answers <- strings.ToLower(strings.TrimSpace(answer))
	}()
	select {
	case answer := <-answers:
		if answer == "y" || answer == "yes" {
			return nil
		}
	case <-ctx.Done():
		out.Linef("")
	}
	return errors.New("nothing was changed")
}

// Decision reads the word for a forced decision.
func Decision(word string) (protocol.Outcome, error) {
	switch word {
	case "commit":
		return protocol.Committed, nil
	case "rollback":
		return protocol.RolledBack, nil
	}
	return "", fmt.Errorf("the decision is %.40q: use commit or rollback", word)
}

// ForcingRisk says what a forced decision can break.
func ForcingRisk(outcome protocol.Outcome) string {
	opposite := "commit"
	if outcome == protocol.Committed {
		opposite = "roll back"
	}
	return "The real decision is not known here. If it was to " + opposite + ", the transaction is\n" +
		"damaged: some of its work is done and some is not, and the data must be mended\n" +
		"by hand. A forced decision cannot be taken back."
}
