package proctest

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
)

// Deployment is a set of processes that share a NATS address, and a folder for their data
// and logs. Its methods give processes that are not started yet, so that any order can be tried.
type Deployment struct {
	commands Commands
	dir      string
	nats     string
	env      []string

	mu        sync.Mutex
	processes []*Process
	links     []*Link
}

// NewDeployment uses dir, which must exist. Every process gets the variables of env.
func NewDeployment(ctx context.Context, commands Commands, dir string, env ...string) (*Deployment, error) {
	nats, err := FreeAddress(ctx)
	if err != nil {
		return nil, err
	}
	d := &Deployment{commands: commands, dir: dir, nats: nats}
	d.env = append([]string{"NATS_URL=" + d.URL()}, env...)
	return d, nil
}

// URL is where the coordinator's NATS listens.
func (d *Deployment) URL() string { return "nats://" + d.nats }

// Coordinator gives `coord serve` with embedded NATS and further flags.
func (d *Deployment) Coordinator(ctx context.Context, flags ...string) (*Process, error) {
	args := []string{d.commands.Coord, "serve", "--data", filepath.Join(d.dir, "data"), "--listen", d.nats}
	return d.Server(ctx, "coordinator", slices.Concat(args, flags)...)
}

// Agent gives `agent` with a file of this content. Another call gives another replica.
func (d *Deployment) Agent(ctx context.Context, name, file string) (*Process, error) {
	path, err := d.WriteFile(name+"-*.yaml", file)
	if err != nil {
		return nil, err
	}
	return d.Server(ctx, name, d.commands.Agent, "--config", path)
}

// Server gives any command line that takes --http for its health endpoints.
func (d *Deployment) Server(ctx context.Context, name string, args ...string) (*Process, error) {
	address, err := FreeAddress(ctx)
	if err != nil {
		return nil, err
	}
	p := d.add(name, slices.Concat(args, []string{"--http", address}))
	p.HTTP = address
	return p, nil
}

// Command gives any command line.
func (d *Deployment) Command(name string, args ...string) *Process { return d.add(name, args) }

// Client gives `coord` with a client's verb, such as submit.
func (d *Deployment) Client(verb string, args ...string) *Process {
	return d.add(verb, slices.Concat([]string{d.commands.Coord, verb}, args))
}

// AgentVerb gives `agent` with an operator's verb, such as in-doubt.
func (d *Deployment) AgentVerb(verb string, args ...string) *Process {
	return d.add("agent-"+verb, slices.Concat([]string{d.commands.Agent, verb}, args))
}

// WriteFile makes a file in the deployment's folder, named as by [os.CreateTemp].
func (d *Deployment) WriteFile(pattern, content string) (path string, err error) {
	file, err := os.CreateTemp(d.dir, pattern)
	if err != nil {
		return "", err
	}
	if _, err := file.WriteString(content); err != nil {
		_ = file.Close()
		return "", err
	}
	return file.Name(), file.Close()
}

func (d *Deployment) add(name string, args []string) *Process {
	d.mu.Lock()
	defer d.mu.Unlock()
	base := filepath.Join(d.dir, fmt.Sprintf("%02d-%s", len(d.processes), name))
	p := &Process{Name: name, dir: d.dir, args: args, env: d.env, logPath: base + ".log", outputPath: base + ".out"}
	d.processes = append(d.processes, p)
	return p
}

// Close kills every process, and ends the links. It leaves the folder.
func (d *Deployment) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, p := range d.processes {
		p.Kill()
	}
	for _, l := range d.links {
		l.close()
	}
}

// Logs gives the last lines of each process's log, to explain a failure.
func (d *Deployment) Logs(lines int) string {
	d.mu.Lock()
	defer d.mu.Unlock()
	var logs []string
	for _, p := range d.processes {
		all := slices.Collect(strings.Lines(p.Log()))
		logs = append(logs, "=== "+filepath.Base(p.logPath)+"\n"+strings.Join(all[max(0, len(all)-lines):], ""))
	}
	return strings.Join(logs, "")
}
