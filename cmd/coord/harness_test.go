package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// stream is output that a test can wait for.
type stream struct {
	mu      sync.Mutex
	text    bytes.Buffer
	written chan struct{}
}

func (s *stream) Write(data []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	select {
	case s.written <- struct{}{}:
	default:
	}
	return s.text.Write(data)
}

func (s *stream) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

// await gives the last group of the pattern, once it matches.
func (s *stream) await(t *testing.T, pattern string) string {
	t.Helper()
	for wanted, timeout := regexp.MustCompile(pattern), time.After(time.Minute); ; {
		if match := wanted.FindStringSubmatch(s.String()); match != nil {
			return match[len(match)-1]
		}
		select {
		case <-s.written:
		case <-timeout:
			t.Fatalf("no %q in:\n%s", pattern, s)
		}
	}
}

// invocation is a run of coord within the test's process.
type invocation struct {
	t              *testing.T
	stdout, stderr *stream
	interrupt      context.CancelFunc
	status         func() int
}

func start(t *testing.T, stdin io.Reader, args ...string) *invocation {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	i := &invocation{
		t:         t,
		stdout:    &stream{written: make(chan struct{}, 1)},
		stderr:    &stream{written: make(chan struct{}, 1)},
		interrupt: cancel,
	}
	i.status = sync.OnceValue(func() int { return run(ctx, args, stdin, i.stdout, i.stderr) })
	go i.status()
	t.Cleanup(func() { i.status() })
	return i
}

// exits waits for the end, and checks the status and that the output has the texts.
func (i *invocation) exits(status int, texts ...string) *invocation {
	i.t.Helper()
	got := i.status()
	output := i.stdout.String() + i.stderr.String()
	if got != status {
		i.t.Fatalf("exit status %d, want %d:\n%s", got, status, output)
	}
	for _, text := range texts {
		if !strings.Contains(output, text) {
			i.t.Errorf("no %q in:\n%s", text, output)
		}
	}
	return i
}

type outputLine struct {
	protocol.Result
	Line  int
	Error *protocol.Error
}

func (i *invocation) lines() []outputLine {
	i.t.Helper()
	var lines []outputLine
	for text := range strings.Lines(i.stdout.String()) {
		var line outputLine
		if err := json.Unmarshal([]byte(text), &line); err != nil {
			i.t.Fatalf("%q: %v", text, err)
		}
		lines = append(lines, line)
	}
	return lines
}

// printed checks the JSON lines, given as "id:outcome id:outcome".
func (i *invocation) printed(want string) {
	i.t.Helper()
	var got []string
	for _, line := range i.lines() {
		got = append(got, line.ID+":"+string(line.Outcome))
	}
	if strings.Join(got, " ") != want {
		i.t.Errorf("printed %q, want %q", got, want)
	}
}

// banks is a deployment with the agents a and b, whose operation add refuses a negative amount.
type banks struct {
	*testenv.Env
	t     *testing.T
	store *memory.Store
}

func newBanks(t *testing.T, config coordinator.Config) banks {
	b := banks{Env: testenv.NewWith(t, config), t: t, store: memory.NewStore()}
	type input struct {
		Key    string `json:"key"`
		Amount int64  `json:"amount"`
	}
	for _, name := range []string{"a", "b"} {
		replica := testenv.Agent(b.Env, name, memory.New(b.store))
		agent.Handle(replica, "add", func(ctx context.Context, tx *memory.Tx, in input) (int64, error) {
			if in.Amount < 0 {
				return 0, agent.Refuse("not for %s", in.Key)
			}
			return tx.Add(ctx, name+"/"+in.Key, in.Amount)
		})
	}
	return b
}

func (b banks) coord(stdin string, args ...string) *invocation {
	return start(b.t, strings.NewReader(stdin), append(args, "--nats", b.URL())...)
}

// row adds the amount under the id at both agents.
func row(id string, amount int) string {
	quoted, err := json.Marshal(id)
	if err != nil {
		panic(err)
	}
	return fmt.Sprintf(`{"id":%s,"branches":[{"agent":"a","op":"add","args":{"key":%[1]s,"amount":%d}},`+
		`{"agent":"b","op":"add","args":{"key":%[1]s,"amount":%[2]d}}]}`+"\n", quoted, amount)
}

func fileWith(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "pay")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
