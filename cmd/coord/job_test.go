package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// nameless gives rows without ids, which add the amounts under one key.
func nameless(amounts ...int) string {
	var text strings.Builder
	for _, amount := range amounts {
		text.WriteString(row("", amount))
	}
	return text.String()
}

func (b banks) job(text string, flags ...string) *invocation {
	return b.coord(text, append([]string{"submit", "-", "--job", "night"}, flags...)...)
}

func (b banks) added(want int64) {
	b.t.Helper()
	banktest.Equal(b.t, "the sum", b.store.Get("b/"), want)
}

func TestAFinishedBatchRunsOnlyAppendedRowsHoweverItIsSaved(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{Shards: 3})
	text := nameless(1, 10, -1)
	b.coord("", "submit", fileWith(t, text), "--job", "night").exits(1, "2 succeeded, 1 did not")
	for _, same := range []string{
		text,
		"\uFEFF" + strings.ReplaceAll(text, "\n", "\r\n\r\n"),
		strings.ReplaceAll(text, `"key":"","amount":10`, `"amount": 10, "key": ""`),
	} {
		b.job(same, "--json").exits(0, "has nothing to do").printed("")
	}
	b.job(text+nameless(100)).exits(0, "resumes at row 4 (standard input, line 4), with 3 done")
	b.added(111)
}

func TestAFileThatChangedInThePartDoneRunsNothingUntilTheJobIsForgotten(t *testing.T) {
	t.Parallel()
	for _, parallel := range []string{"1", "8"} {
		b := newBanks(t, coordinator.Config{})
		b.job(nameless(1, 2, 3), "--parallel", parallel).exits(0)
		for text, want := range map[string]string{
			nameless(9, 2, 3, 4): "has changed", nameless(1, 2, 9, 4): "has changed", nameless(2, 1, 3, 4): "has changed",
			nameless(1, 3, 4, 5): "has changed", nameless(1) + "{]\n" + nameless(3, 4): "line 2: malformed JSON",
			row("own", 1) + nameless(2, 3, 4): "has changed", nameless(1, 2): "has become shorter", "": "it is empty",
		} {
			b.job(text, "--json").exits(2, want, "Nothing was run", "a new job name", "`coord forget --job night`").printed("")
		}
		b.coord("", "forget", "--job", "night").exits(2, "starts from the beginning", "add --yes")
		b.added(6)
		b.coord("", "forget", "--job", "night", "--yes").exits(0)
		b.job(nameless(1, 20)).exits(0)
		b.added(27)
	}
}

func TestABadRowStopsTheBatchAndTheMendedFileResumesThere(t *testing.T) {
	t.Parallel()
	for name, bad := range map[string]string{
		"malformed": "{]\n", "unknown agent": strings.Replace(nameless(10), `"b"`, `"nobody"`, 1), "reused id": row("taken", 2),
		"long commit_id": `{"commit_id":"` + strings.Repeat("x", protocol.MaxCommitIDBytes) + `",` + nameless(10)[1:],
	} {
		for _, parallel := range []string{"1", "8"} {
			t.Run(name+"/"+parallel, func(t *testing.T) {
				b := newBanks(t, coordinator.Config{})
				b.coord(row("taken", 1), "submit", "-").exits(0)
				b.job(nameless(1)+"\n"+bad+nameless(100, 1000), "--parallel", parallel).
					exits(2, "standard input, line 3: ", "resumes at row 2")
				if parallel == "1" {
					b.added(1)
				}
				b.job(nameless(1, 10, 100, 1000), "--parallel", parallel).exits(0, "resumes at row 2")
				b.job(nameless(1, 10, 100, 1000)).exits(0, "has nothing to do")
				b.job(nameless(1, 11, 100, 1000)).exits(2, "has changed")
				b.added(1111)
			})
		}
	}
}

func TestRowsThatRanBeforeTheJobCountAsDone(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	b.coord(row("p", 1), "submit", "-").exits(0)
	b.job(row("p", 1)).exits(0, "p  committed")
	b.job(row("p", 1)).exits(0, "has nothing to do")
}

func TestASagaThatOutlivesItsRunIsNotRunAgain(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	const text = `{"steps":[{"name":"add","agent":"b","op":"add","args":{"key":"","amount":1},"pivot":true}]}`
	crashed := b.Participant("b").CrashAt(testenv.AfterCommit)
	first := b.job(text)
	banktest.Reaches(t, crashed)
	first.interrupt()
	first.exits(3, "unknown")
	b.Participant("b").Restart()
	// The end of the first run waits for the saga, and so counts its row as done.
	b.job(text).exits(0, "has nothing to do")
	b.added(1)
}

func TestASecondInstanceIsRefusedWhileTheFirstLives(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	source, sink := io.Pipe()
	defer func() { _ = sink.Close() }()
	first := start(t, source, "submit", "-", "--job", "night", "--nats", b.URL())
	_, _ = fmt.Fprint(sink, nameless(1))
	first.stdout.await(t, "committed")
	b.job(nameless(1, 10)).exits(2, "is running in another process")
	b.coord("", "forget", "--job", "night", "--yes").exits(2, "is running")
	b.coord("", "job", "night").exits(0, "night  running")
	first.interrupt()
	first.exits(3, "the same command resumes it")
	b.job(nameless(1, 10)).exits(0)
	b.added(11)
}

func TestAJobOfAnotherProgramIsNotTakenForABatch(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	job, err := b.Client().OpenJob(t.Context(), "night", coordinator.JobConfig{})
	banktest.Succeeds(t, err)
	banktest.Succeeds(t, job.SettleThrough(t.Context(), 1, "page 1"))
	banktest.Succeeds(t, job.Close(t.Context()))
	b.job(nameless(1, 2)).exits(2, "belongs to another program")
	b.coord("", "job", "night", "--json").exits(0, `"commit_id":"page 1"`)
	b.coord("", "job", "day").exits(2, `there is no job "day"`)
}

func TestEachKindOfNotifyObjectGetsTheRowsOwnIdentification(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	b := newBanks(t, coordinator.Config{NotifyDir: dir})
	streams, err := jetstream.New(b.Conn())
	banktest.Succeeds(t, err)
	bucket, err := streams.CreateKeyValue(t.Context(), jetstream.KeyValueConfig{Bucket: "restart"})
	banktest.Succeeds(t, err)
	messages, err := b.Conn().SubscribeSync("restart")
	banktest.Succeeds(t, err)
	banktest.Succeeds(t, b.Conn().Flush())
	text := `{"commit_id":"invoice 17",` + nameless(1)[1:] + "{]"
	for job, value := range map[string]string{"kv": "restart/jobs/night", "subject": "restart", "file": "restart.log"} {
		b.coord(text, "submit", "-", "--job", job, "--notify-"+job, value).exits(2, "malformed")
	}
	entry, err := bucket.Get(t.Context(), "jobs/night")
	banktest.Succeeds(t, err)
	message, err := messages.NextMsgWithContext(banktest.Context(t))
	banktest.Succeeds(t, err)
	file, err := os.ReadFile(filepath.Join(dir, "restart.log"))
	banktest.Succeeds(t, err)
	for _, got := range [][]byte{entry.Value(), message.Data, file} {
		if !strings.Contains(string(got), "invoice 17 [row 1 ") {
			t.Errorf("got %s", got)
		}
	}
	b.coord("", "job", "kv").exits(0, "kv  ended abnormally", "invoice 17 [row 1 ")
}

func TestOnEndForcesTheRowInDoubtWhenTheBatchIsInterrupted(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	crashed := b.Participant("b").CrashAt(testenv.AfterCommit)
	text := `{"last_agent":"b",` + row("p", 1)[1:]
	submit := b.job(text, "--on-end", "commit")
	banktest.Reaches(t, crashed)
	submit.interrupt()
	submit.exits(3, "p  committed", `forced to committed by on_end of job "night"`)
	b.job(text).exits(0, "has nothing to do")
}

func TestJobFlagsThatWouldBeIgnoredAreRefusedBeforeConnecting(t *testing.T) {
	t.Parallel()
	for flags, want := range map[string]string{
		"--job=": "--job is empty", "--on-end=commit": "needs --job", "--job=j --on-end=later": "use wait, commit or rollback",
		"--job=j --notify-kv=bucket": "BUCKET/KEY", "--job=j --notify-subject=s --notify-file=f": "one of these",
		"--job=j --parallel=0": "--parallel is 0", "--job=" + strings.Repeat("j", 201): "up to 200 bytes",
	} {
		start(t, strings.NewReader(""), append([]string{"submit", "-", "--nats", "nats://%"}, strings.Fields(flags)...)...).exits(2, want)
	}
}
