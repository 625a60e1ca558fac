package commitment_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// notified is a job whose notify object is a KV key that holds "start".
type notified struct {
	*testenv.Env
	t         *testing.T
	a         *Bank
	initiator *testenv.Initiator
	job       *coordinator.Job
	store     natsjs.KeyValue
}

func newNotified(t *testing.T) *notified {
	t.Helper()
	t.Parallel()
	n := &notified{Env: testenv.NewWith(t, coordinator.Config{Shards: 2}), t: t}
	n.a, n.initiator = New(t, n.Env, "a"), n.AddInitiator()
	js, err := natsjs.New(n.Conn())
	Succeeds(t, err)
	n.store, err = js.CreateKeyValue(t.Context(), natsjs.KeyValueConfig{Bucket: "restart"})
	Succeeds(t, err)
	_, err = n.store.PutString(t.Context(), "nightly", "start")
	Succeeds(t, err)
	n.job = openJob(t, n.initiator.Client, coordinator.JobConfig{JobOptions: protocol.JobOptions{
		Lease: 5 * brief, Notify: protocol.NotifyObject{Bucket: "restart", Key: "nightly"},
	}})
	return n
}

func (n *notified) commit(identification string) {
	(<-submitIn(n.t, n.job, work("", identification, n.a.Move(1)))).Is(n.t, protocol.Committed)
}

func (n *notified) leaveOpen(call protocol.Branch) { converse(n.t, n.job, "open", call) }

func (n *notified) close() { Succeeds(n.t, n.job.Close(Context(n.t))) }
func (n *notified) abort() { Succeeds(n.t, n.job.Abort(Context(n.t))) }

func (n *notified) end(answer coordinator.EndAnswer) {
	ended, err := n.job.End(Context(n.t), func() coordinator.EndAnswer { return answer })
	Succeeds(n.t, err)
	Equal(n.t, "ended", ended, !answer.Cancel)
}

func (n *notified) block(failure error) {
	_, err := n.job.Do(Context(n.t), "", func(ctx context.Context, v *coordinator.Conversation) error {
		_, err := v.Call(ctx, n.a.Move(1))
		return errors.Join(err, v.SetCommitID("block"), failure)
	})
	Equal(n.t, "the block committed", err == nil, failure == nil)
}

func (n *notified) awaitEnd() {
	n.Eventually("the job has ended", func() bool {
		status, err := n.Client().JobStatus(Context(n.t), "nightly")
		return err == nil && status.State == protocol.JobEnded
	})
}

func TestNotifyObjectAtEachKindOfEnd(t *testing.T) {
	t.Parallel()
	nothing := func(context.Context, string) error { return nil }
	for name, test := range map[string]struct {
		run   func(n *notified)
		want  string
		moved int64
	}{
		"normal end with nothing uncommitted":  {func(n *notified) { n.commit("one"); n.close() }, "start", 1},
		"a block commits implicitly":           {func(n *notified) { n.commit("one"); n.block(nil) }, "start", 2},
		"abnormal end before the first commit": {func(n *notified) { n.leaveOpen(n.a.Move(1)); n.abort() }, "start", 0},
		"abnormal end after a commit":          {func(n *notified) { n.commit("one"); n.commit("two"); n.abort() }, "two", 2},
		"death of the process":                 {func(n *notified) { n.commit("one"); n.initiator.Crash(); n.awaitEnd() }, "one", 1},
		"crash of the whole system": {func(n *notified) {
			n.commit("one")
			n.initiator.Crash()
			n.Coordinator().Crash()
			n.StartNATS()
			n.Coordinator().Restart()
			n.awaitEnd()
		}, "one", 1},
		"a block rolls back after a commit":     {func(n *notified) { n.commit("one"); n.block(errBlock) }, "one", 1},
		"a block rolls back before any commit":  {func(n *notified) { n.block(errBlock) }, "start", 0},
		"normal end with an uncommitted change": {func(n *notified) { n.commit("one"); n.leaveOpen(n.a.Move(1)); n.close() }, "one", 1},
		"normal end with an uncommitted read":   {func(n *notified) { n.commit("one"); n.leaveOpen(n.a.Read()); n.close() }, "one", 1},
		"normal end with an empty conversation": {func(n *notified) { n.commit("one"); converse(n.t, n.job, ""); n.close() }, "start", 1},
		"the last commit had no identification": {func(n *notified) { n.commit("one"); n.commit(""); n.abort() }, "start", 2},
		"explicit end with nothing uncommitted": {func(n *notified) { n.commit("one"); n.end(coordinator.EndAnswer{}) }, "start", 1},
		"explicit end answered rollback": {func(n *notified) {
			n.commit("one")
			n.leaveOpen(n.a.Move(1))
			n.end(coordinator.EndAnswer{})
		}, "one", 1},
		"explicit end answered commit": {func(n *notified) {
			n.commit("one")
			n.leaveOpen(n.a.Move(1))
			n.end(coordinator.EndAnswer{Commit: true, CommitID: "end"})
		}, "end", 2},
		"explicit end unattended": {func(n *notified) {
			n.commit("one")
			n.leaveOpen(n.a.Move(1))
			_, err := n.job.End(Context(n.t), nil)
			Succeeds(n.t, err)
		}, "one", 1},
		"explicit end answered cancel": {func(n *notified) {
			n.commit("one")
			v := converse(n.t, n.job, "", n.a.Move(1))
			n.end(coordinator.EndAnswer{Cancel: true})
			Got(v.Commit(Context(n.t))).Is(n.t, protocol.Committed)
		}, "start", 2},
		"normal end with an attached resource, right after a commit": {func(n *notified) {
			Succeeds(n.t, n.job.Attach(coordinator.Attached{Commit: nothing, Rollback: nothing}))
			n.commit("one")
			n.close()
		}, "one", 1},
		"a transaction in doubt is resolved first": {func(n *notified) {
			n.commit("one")
			handOffAndLose(n.t, n.a, func() <-chan Answer { return submitIn(n.t, n.job, work("t", "in doubt", n.a.Move(1))) })
			n.initiator.Crash()
			untilResyncs(n.t, n.Env)
			n.a.Participant().Restart()
			n.awaitEnd()
		}, "in doubt", 2},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNotified(t)
			test.run(n)
			entry, err := n.store.Get(Context(t), "nightly")
			Succeeds(t, err)
			Equal(t, "the notify object", string(entry.Value()), test.want)
			n.a.Settles(test.moved)
		})
	}
}

func TestNotifyObjectCanBeASubjectOrAFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	env := NewUntraced(t, coordinator.Config{NotifyDir: dir})
	a, ctx := New(t, env, "a"), Context(t)
	sub, err := env.Conn().SubscribeSync("restart.nightly")
	Succeeds(t, err)
	for _, notify := range []protocol.NotifyObject{{Subject: "restart.nightly"}, {File: "nightly.log"}, {File: "nightly.log"}} {
		job := openJob(t, env.Client(), coordinator.JobConfig{JobOptions: protocol.JobOptions{Notify: notify}})
		(<-submitIn(t, job, work("", "row\n17", a.Move(1)))).Is(t, protocol.Committed)
		Succeeds(t, job.Abort(ctx))
	}
	msg, err := sub.NextMsgWithContext(ctx)
	Succeeds(t, err)
	Equal(t, "the message", string(msg.Data), "row\n17")
	text, err := os.ReadFile(filepath.Join(dir, "nightly.log"))
	Succeeds(t, err)
	Equal(t, "lines in the file", strings.Count(string(text), `"commit_id":"row\n17"}`+"\n"), 2)
}

func TestNotifyObjectThatCouldNotBeWrittenIsRefusedAtTheStart(t *testing.T) {
	t.Parallel()
	env := NewUntraced(t, coordinator.Config{NotifyDir: t.TempDir()})
	for want, notify := range map[string]protocol.NotifyObject{
		"bucket not found":        {Bucket: "missing", Key: "k"},
		"notify file name":        {File: "../outside"},
		"belongs to NATS":         {Subject: "$JS.API.INFO"},
		"or to Syncpoint":         {Subject: "syncpoint.journal.0"},
		"wildcard":                {Subject: "restart.*"},
		"a bucket with a key, a ": {Subject: "restart", File: "restart"},
	} {
		_, err := env.Client().OpenJob(Context(t), "nightly", coordinator.JobConfig{JobOptions: protocol.JobOptions{Notify: notify}})
		Fails(t, err, protocol.ErrInvalid, want)
	}
}
