package dbtest

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
)

// program is a server's command line and habits.
type program struct {
	args []string
	// ready is what the server logs once it accepts connections.
	ready string
	// quit is the signal that ends it at once.
	quit syscall.Signal
}

// findProgram looks in PATH, and then in the directories that match the patterns.
func findProgram(name string, patterns ...string) (string, error) {
	candidates := []string{name}
	for _, pattern := range patterns {
		matches, _ := filepath.Glob(filepath.Join(pattern, name))
		slices.Reverse(matches) // The newest release first.
		candidates = append(candidates, matches...)
	}
	for _, candidate := range candidates {
		if path, err := exec.LookPath(candidate); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%w: %s is not in PATH", ErrNotInstalled, name)
}

type process struct {
	program
	cmd *exec.Cmd
	log *serverLog
	// gone is closed when the process has ended, and so has every child that
	// shares its output. Only then may err and log be read.
	gone chan struct{}
	err  error
}

func spawn(as *account, dir string, prog program) (*process, error) {
	p := &process{
		program: prog,
		cmd:     exec.Command(prog.args[0], prog.args[1:]...), //nolint:gosec,noctx // A database server outlives this call.
		log:     &serverLog{awaited: []byte(prog.ready), seen: make(chan struct{})},
		gone:    make(chan struct{}),
	}
	p.cmd.Dir = dir
	p.cmd.Env = append(os.Environ(), "LC_ALL=C", "HOME="+dir)
	p.cmd.Stdout, p.cmd.Stderr = p.log, p.log
	p.cmd.SysProcAttr = as.attributes(prog.quit)

	started := make(chan error)
	go func() {
		defer close(p.gone)
		// Linux signals the child when the thread that started it ends.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := p.cmd.Start()
		started <- err
		if err == nil {
			p.err = p.cmd.Wait()
		}
	}()
	return p, <-started
}

func runToEnd(ctx context.Context, as *account, dir string, args []string) error {
	p, err := spawn(as, dir, program{args: args, quit: syscall.SIGKILL})
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, p.kill)()
	if <-p.gone; p.err != nil {
		return p.failure(ctx)
	}
	return nil
}

func launch(ctx context.Context, as *account, dir string, prog program) (*process, error) {
	p, err := spawn(as, dir, prog)
	if err != nil {
		return nil, err
	}
	select {
	case <-p.log.seen:
		return p, nil
	case <-p.gone:
	case <-ctx.Done():
		p.quit()
	}
	return nil, p.failure(ctx)
}

func (p *process) failure(ctx context.Context) error {
	if ctx.Err() != nil {
		return fmt.Errorf("%s: %w, after this output:\n%s", p.args[0], ctx.Err(), p.log.tail)
	}
	return fmt.Errorf("%s ended with %s, after this output:\n%s", p.args[0], p.cmd.ProcessState, p.log.tail)
}

func (p *process) kill() {
	if p != nil {
		killFamily(p.cmd.Process)
		<-p.gone
	}
}

func (p *process) quit() {
	if p == nil {
		return
	}
	if p.cmd.Process.Signal(p.program.quit) != nil {
		killFamily(p.cmd.Process)
	}
	<-p.gone
}

// serverLog keeps the end of a program's output, and watches it for one text.
type serverLog struct {
	tail    []byte
	awaited []byte
	seen    chan struct{}
}

func (l *serverLog) Write(output []byte) (int, error) {
	const kept = 8 << 10
	l.tail = append(l.tail, output...)
	if len(l.awaited) > 0 && bytes.Contains(l.tail, l.awaited) {
		l.awaited = nil
		close(l.seen)
	}
	l.tail = l.tail[max(0, len(l.tail)-kept):]
	return len(output), nil
}
