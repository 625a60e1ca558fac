package engine_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestJobPastTheLimitIsRefusedAndAKnownOneStillOpens(t *testing.T) {
	e, now := engine.New(kernel.Config{}, emptyArchive{}), time.Now()
	entries := []*format.Entry{e.Claim("0123456789abcdef", "first")}
	for i := range protocol.MaxJobs {
		entries = append(entries, &format.Entry{Kind: format.EntryJob, Job: &format.Job{Name: strconv.Itoa(i)}})
	}
	for _, entry := range entries {
		if err := e.Replay(entry, 1); err != nil {
			t.Fatal(err)
		}
	}
	e.Lead(now)
	e.Tick(now)
	open := func(name string) protocol.Response {
		e.Request(now, &protocol.Request{Verb: protocol.VerbJobOpen, Job: &protocol.JobRun{Name: name}}, "reply")
		e.Durable(now, append([]*format.Entry{}, e.Take().Entries...), 2)
		reply, _ := e.Take().Effects[0].(*kernel.Reply)
		return reply.Response
	}
	if response := open("new"); response.Error == nil || !strings.Contains(response.Error.Message, "100000 jobs") {
		t.Errorf("a new name gets %+v, want a refusal", response)
	}
	if response := open("7"); response.Job == nil {
		t.Errorf("a known name gets %v, want its run", response.Error)
	}
}
