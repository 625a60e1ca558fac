package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestShowDrawsTheTimelineAndExitsByTheOutcome(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	b.coord(row("p", 7)+row("q", -1), "submit", "-").exits(1)
	b.coord("", "show", "p").exits(0, "p  committed", "returned 7", "prepare wave", "votes yes", "commit wave")
	b.coord("", "show", "q").exits(1, "votes no", "rollback wave")
	b.coord("", "show", "never").exits(2, `"never"`)
	if lines := b.coord("", "show", "p", "--json").exits(0).lines(); len(lines) != 1 || len(lines[0].Timeline) == 0 {
		t.Errorf("got %+v", lines)
	}
}

func TestListFiltersAndReadsEveryPage(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	const many = protocol.MaxPageSize + 5
	var text strings.Builder
	for i := range many {
		text.WriteString(row(fmt.Sprint(i), 1))
	}
	b.coord(text.String(), "submit", "-", "--parallel", "50").exits(0)
	b.coord(row("p", -1)+row("q", 1), "submit", "-").exits(1)
	b.Finished("q")
	if got := len(b.coord("", "list", "--agent", "a", "--json").exits(0).lines()); got != many+2 {
		t.Errorf("listed %d", got)
	}
	b.coord("", "list", "--limit", "2", "--json").exits(0).printed("q:committed p:rolled_back")
	b.coord("", "list", "--outcome", "rolled_back", "--json").exits(0).printed("p:rolled_back")
	b.coord("", "list", "--agent", "c").exits(0, "no transactions match")
	b.coord("", "list", "--attention", "--json").exits(0).printed("")
}

func TestUsersTextCannotSteerTheTerminal(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	const id = "p\x1b[2J\u009b\u202e\nq  committed"
	for _, command := range []struct {
		status int
		args   []string
	}{{1, []string{"submit", "-"}}, {1, []string{"show", id}}, {0, []string{"list"}}, {0, []string{"list", "--json"}}} {
		output := b.coord(row(id, -1), command.args...).exits(command.status, "[2J").stdout.String()
		if strings.ContainsAny(output, "\x1b\u009b\u202e") || strings.Contains(output, "\nq") {
			t.Errorf("%q printed %q", command.args, output)
		}
	}
}

func TestAgentsFindsNATSThroughTheEnvironment(t *testing.T) {
	b := newBanks(t, coordinator.Config{})
	t.Setenv("NATS_URL", b.URL())
	start(t, nil, "agents").exits(0, "NAME", "online", "memory", "add")
	start(t, nil, "agents", "--json").exits(0, `{"name":"a"`, `{"name":"b"`, `"online":true`)
}

func TestAnAbsentServiceExitsWithThreeAndHidesThePassword(t *testing.T) {
	t.Parallel()
	env := testenv.New(t)
	url := strings.Replace(env.URL(), "//", "//ann:hunter2@", 1)
	start(t, nil, "agents", "--nats", url, "--namespace", "other", "--connect-timeout", "500ms").
		exits(3, `no coordinator of namespace "other"`)
	env.StopNATS()
	output := start(t, nil, "agents", "--nats", url, "--connect-timeout", "100ms").exits(3, "cannot reach NATS").stderr.String()
	if strings.Contains(output, "hunter2") {
		t.Error(output)
	}
}

func TestBadUsageExitsWithTwoAndNamesTheCause(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	for want, args := range map[string][]string{
		"Did you mean":           {"sumbit"},
		"coord list --help":      {"list", "--bogus"},
		"takes one argument":     {"show"},
		"no such file":           {"submit", "missing.json"},
		"is a folder":            {"submit", t.TempDir()},
		"it is empty":            {"submit", "-"},
		"--parallel is 0":        {"submit", "-", "--parallel", "0"},
		`"done" for "--outcome"`: {"list", "--outcome", "done"},
		"--limit is":             {"list", "--limit", "-1"},
		"negative":               {"agents", "--timeout", "-1s"},
		"namespace name":         {"agents", "--namespace", "a.b"},
		"use 2pc":                {"bench", "--mode", "3pc"},
		"clients is 0":           {"bench", "--clients", "0"},
		"cannot go with":         {"serve", "--listen", "127.0.0.1:0"},
		"--log-level is":         {"serve", "--log-level", "loud"},
	} {
		b.coord("", args...).exits(2, want)
	}
}
