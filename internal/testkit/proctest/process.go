package proctest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/support/fault"
)

// Killed is the exit status of a process that a signal ended.
const Killed = -1

// Process is a command that can be started again and again. It may be watched from any
// goroutine, while one starts it.
type Process struct {
	Name string
	// HTTP is the HOST:PORT of its health endpoints, if it has them.
	HTTP string

	dir       string
	args, env []string
	// logPath gathers the standard error of every run. outputPath has the standard
	// output of the latest.
	logPath, outputPath string
	latest              atomic.Pointer[run]
}

type run struct {
	cmd  *exec.Cmd
	gone chan struct{}
}

// CrashAt gives the variable, for [Process.Start], that makes a run die of SIGKILL at a point.
func CrashAt(point fault.Point) string { return "SYNCPOINT_CRASH_AT=" + string(point) }

// Start runs the command, with more variables for this run alone. On Linux the process
// dies with this one.
func (p *Process) Start(env ...string) error {
	if p.Running() {
		return fmt.Errorf("%s is running already", p.Name)
	}
	log, err := os.OpenFile(p.logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	output, err := os.Create(p.outputPath)
	if err != nil {
		return errors.Join(err, log.Close())
	}
	cmd := exec.Command(p.args[0], p.args[1:]...) //nolint:gosec,noctx // The program is our own build, and outlives this call.
	cmd.Dir, cmd.Env = p.dir, slices.Concat(inheritedEnvironment(), p.env, env)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = output, log, dieWithParent()
	r := &run{cmd: cmd, gone: make(chan struct{})}
	started := make(chan error)
	go func() {
		defer close(r.gone)
		defer func() { _, _ = log.Close(), output.Close() }()
		// Linux signals the child when the thread that started it ends.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // ProcessState tells how it ended.
			_, _ = fmt.Fprintf(log, "--- %s\n", cmd.ProcessState)
		}
	}()
	if err := <-started; err != nil {
		return fmt.Errorf("start %s: %w", p.Name, err)
	}
	p.latest.Store(r)
	return nil
}

// inheritedEnvironment leaves out what would send a child to the user's own services.
func inheritedEnvironment() []string {
	return slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return slices.ContainsFunc([]string{"NATS_", "OTEL_", "SYNCPOINT_", "PG"}, func(prefix string) bool {
			return strings.HasPrefix(variable, prefix)
		})
	})
}

// Running reports whether the process has been started, and has not ended.
func (p *Process) Running() bool {
	r := p.latest.Load()
	if r == nil {
		return false
	}
	select {
	case <-r.gone:
		return false
	default:
		return true
	}
}

// Wait waits for the latest run to end, and gives its exit status or [Killed].
func (p *Process) Wait(ctx context.Context) (int, error) {
	r := p.latest.Load()
	if r == nil {
		return 0, fmt.Errorf("%s was never started", p.Name)
	}
	select {
	case <-r.gone:
		return r.cmd.ProcessState.ExitCode(), nil
	case <-ctx.Done():
		return 0, fmt.Errorf("wait for %s to end: %w", p.Name, ctx.Err())
	}
}

func (p *Process) signal(signal os.Signal) error {
	if !p.Running() {
		return fmt.Errorf("%s is not running", p.Name)
	}
	return p.latest.Load().cmd.Process.Signal(signal)
}

// Kill is kill -9, and returns when the process is gone.
func (p *Process) Kill() {
	if r := p.latest.Load(); r != nil {
		_ = r.cmd.Process.Kill() // It may have ended already.
		<-r.gone
	}
}

// Terminate sends SIGTERM, and waits for the process to drain and exit with status 0.
func (p *Process) Terminate(ctx context.Context) error {
	if err := p.signal(syscall.SIGTERM); err != nil {
		return err
	}
	status, err := p.Wait(ctx)
	if errors.Is(err, context.DeadlineExceeded) && p.signal(syscall.SIGQUIT) == nil {
		// A Go program then writes its stacks to the log, which show where it hangs.
		dumping, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		_, _ = p.Wait(dumping)
	}
	if err == nil && status != 0 {
		err = fmt.Errorf("%s ended with status %d after SIGTERM", p.Name, status)
	}
	return err
}

// Restart kills the process if it runs, and starts it.
func (p *Process) Restart(env ...string) error {
	p.Kill()
	return p.Start(env...)
}

// WaitReady waits until /readyz answers 200. It fails at once if the process has ended.
func (p *Process) WaitReady(ctx context.Context) error {
	err := Until(ctx, func() error {
		if !p.Running() {
			return nil
		}
		return p.Probe(ctx, "/readyz")
	})
	if err == nil && !p.Running() {
		err = fmt.Errorf("%s has ended", p.Name)
	}
	return err
}

// Probe is nil if a GET of the path answers 200.
func (p *Process) Probe(ctx context.Context, path string) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+p.HTTP+path, http.NoBody)
	if err != nil {
		return err
	}
	request.Close = true // The next probe may be of another run.
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return fmt.Errorf("%s: %w", p.Name, err)
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		body, _ := io.ReadAll(io.LimitReader(response.Body, 1<<10))
		return fmt.Errorf("%s: %s answers %s: %s", p.Name, path, response.Status, body)
	}
	return nil
}

// Output gives the standard output of the latest run.
func (p *Process) Output() string { return contentOf(p.outputPath) }

// Log gives the standard error of all runs, with how each one ended.
func (p *Process) Log() string { return contentOf(p.logPath) }

func contentOf(path string) string {
	content, _ := os.ReadFile(path) // There is none before the first start.
	return string(content)
}
