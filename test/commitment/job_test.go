package commitment_test

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func openJob(t *testing.T, client *coordinator.Client, config coordinator.JobConfig) *coordinator.Job {
	t.Helper()
	job, err := client.OpenJob(Context(t), "nightly", config)
	Succeeds(t, err)
	return job
}

func work(id, identification string, branches ...protocol.Branch) protocol.Transaction {
	return protocol.Transaction{ID: id, Options: protocol.Options{CommitID: identification}, Branches: branches}
}

func submitIn(t *testing.T, job *coordinator.Job, tx protocol.Transaction) <-chan Answer {
	ctx := Context(t)
	return Go(func() (protocol.Result, error) { return job.Submit(ctx, tx) })
}

func endInBackground(t *testing.T, end func(context.Context) error) <-chan Answer {
	ctx := Context(t)
	return Go(func() (protocol.Result, error) { return protocol.Result{}, end(ctx) })
}

// journalled gives how the journal says that the id ended.
func journalled(t *testing.T, env *testenv.Env, tap *Tap, id string) string {
	t.Helper()
	ending := ""
	env.Eventually("the end of "+id+" is journalled", func() bool {
		for _, msg := range tap.Messages(string(subjects.Default) + ".journal.") {
			for line := range strings.Lines(string(msg.Data)) {
				var entry struct {
					Finished struct{ Result protocol.Result }
				}
				Succeeds(t, json.Unmarshal([]byte(line), &entry))
				if r := entry.Finished.Result; r.ID == id {
					ending = fmt.Sprint(r.Outcome, " ", r.Ending)
				}
			}
		}
		return ending != ""
	})
	return ending
}

func TestOneInstanceOfAJobRunsAtATime(t *testing.T) {
	env, _, _ := twoBanks(t)
	job := openJob(t, env.Client(), coordinator.JobConfig{})
	_, err := env.AddInitiator().OpenJob(Context(t), "nightly", coordinator.JobConfig{})
	Fails(t, err, protocol.ErrJobRunning, `"nightly"`)
	Succeeds(t, job.Close(Context(t)))
	Equal(t, "the last run ended abnormally", openJob(t, env.Client(), coordinator.JobConfig{}).Status().Abnormal, false)
}

func TestRestartTakesOverFromADeadRunAtOnceAndGetsItsLastIdentification(t *testing.T) {
	t.Parallel()
	env := NewUntraced(t, coordinator.Config{Shards: 4})
	a, initiator := New(t, env, "a"), env.AddInitiator()
	job := openJob(t, initiator.Client, coordinator.JobConfig{JobOptions: protocol.JobOptions{Lease: protocol.Duration(time.Hour)}})
	for row := range 9 {
		(<-submitIn(t, job, work("", fmt.Sprint("row ", row), a.Move(1)))).Is(t, protocol.Committed)
	}
	(<-submitIn(t, job, work("", "refused row", a.Move(-5000)))).Is(t, protocol.RolledBack)
	initiator.Crash()
	env.Coordinator().Crash()
	env.Coordinator().Restart()
	status := openJob(t, env.Client(), coordinator.JobConfig{}).Status()
	Equal(t, "the last identification", status.Progress.Last.CommitID, "row 8")
	Equal(t, "the last run ended abnormally", status.Abnormal, true)
}

func TestRunWhoseLeaseRanOutIsFenced(t *testing.T) {
	env, a, _ := twoBanks(t)
	initiator := env.AddInitiator()
	job := openJob(t, initiator.Client, coordinator.JobConfig{JobOptions: protocol.JobOptions{Lease: brief}})
	initiator.Cut()
	openJob(t, env.Client(), coordinator.JobConfig{})
	initiator.Heal()
	got := <-submitIn(t, job, work("t", "", a.Move(1)))
	Fails(t, got.Err, protocol.ErrJobEnded)
	Equal(t, "outcome", got.Outcome, protocol.RolledBack)
	Reaches(t, job.Done())
	Equal(t, "operations run", a.Runs("move"), 0)
}

func TestJobOutlivesARestartOfTheCoordinator(t *testing.T) {
	env, a, _ := twoBanks(t)
	job := openJob(t, env.Client(), coordinator.JobConfig{Options: protocol.Options{WaitForOutcome: protocol.WaitNo}})
	env.Coordinator().Crash()
	env.Coordinator().Restart()
	result := (<-submitIn(t, job, work("t", "", a.Move(1)))).Is(t, protocol.Committed)
	Equal(t, "job and option", [2]string{result.Job, string(result.WaitForOutcome)}, [2]string{"nightly", "no"})
}

func TestParallelRowsAreKnownExactlyToTheNextRun(t *testing.T) {
	env, a, _ := twoBanks(t)
	job := openJob(t, env.Client(), coordinator.JobConfig{})
	for _, place := range []protocol.Place{{Number: 1}, {Number: 5, Settled: 1}, {Number: 3, Settled: 1}} {
		Got(job.SubmitAt(Context(t), work("", fmt.Sprint(place.Number), a.Move(1)), place)).Is(t, protocol.Committed)
	}
	Succeeds(t, job.Abort(Context(t)))
	next := openJob(t, env.Client(), coordinator.JobConfig{})
	progress := next.Status().Progress
	Equal(t, "progress", fmt.Sprint(progress.Last.CommitID, progress.Settled, progress.Ahead), "51 [3 5]")

	operator := env.Client().Operator("ops")
	Fails(t, operator.ForgetJob(Context(t), "nightly"), protocol.ErrJobRunning)
	Succeeds(t, next.Close(Context(t)))
	Succeeds(t, operator.ForgetJob(Context(t), "nightly"))
	reopened := openJob(t, env.Client(), coordinator.JobConfig{})
	Equal(t, "the last commit once forgotten", reopened.Status().Progress.Last, protocol.JobCommit{})
}

func TestEndOfJobRollsBackWhatIsActivePreparingOrRollbackRequired(t *testing.T) {
	env, a, b := twoBanks(t)
	ctx, tap := Context(t), NewTap(t, env)
	// Even on_end: commit is only about what is in doubt. A job never commits implicitly.
	job := openJob(t, env.Client(), coordinator.JobConfig{JobOptions: protocol.JobOptions{OnEnd: protocol.OnEndCommit}})
	on := func(account int) protocol.Branch {
		return protocol.Call("a", "move", Move{Account: account, Amount: 1})
	}
	active := converse(t, job, "active", on(2))
	required := converse(t, job, "required", on(3))
	Succeeds(t, required.RequireRollback(ctx, "void"))
	(<-submitIn(t, job, work("committed", "", on(4)))).Is(t, protocol.Committed)
	(<-submitIn(t, job, work("read", "", a.Read(), b.Read()))).Is(t, protocol.Committed)
	reached, _ := b.Hold("move")
	preparing := submitIn(t, job, work("preparing", "", a.Move(-30), b.Move(30)))
	Reaches(t, reached)
	Succeeds(t, job.Close(ctx))

	(<-preparing).RolledBack(t, protocol.ReasonJobEnded)
	Equal(t, "how the active one ended", Got(active.Commit(ctx)).RolledBack(t, protocol.ReasonJobEnded).Ending, protocol.Implicit)
	Equal(t, "how the one that had to roll back ended", Got(required.Commit(ctx)).Is(t, protocol.RolledBack).Ending, protocol.Explicit)
	for id, want := range map[string]string{
		"active": "rolled_back implicit", "preparing": "rolled_back implicit", "required": "rolled_back explicit",
		"committed": "committed explicit", "read": "committed explicit",
	} {
		Equal(t, id, journalled(t, env, tap, id), want)
	}
	a.Settles(0)
	Equal(t, "changes", [3]int64{a.Change(2), a.Change(3), a.Change(4)}, [3]int64{0, 0, 1})
}

func TestEndOfJobWaitsForTheLastAgentAndForTheCommitWave(t *testing.T) {
	t.Parallel()
	for state, kind := range map[protocol.State]Kind{protocol.StateLastAgentPending: OnePhase, protocol.StateCommitting: Memory} {
		t.Run(string(state), func(t *testing.T) {
			env, a, b := banksOn(t, Memory, kind)
			job := openJob(t, env.Client(), coordinator.JobConfig{})
			handOffAndLose(t, b, func() <-chan Answer { return submitIn(t, job, work("t", "row 1", a.Move(-30), b.Move(30))) })
			UntilState(t, env, "t", state)
			ended := endInBackground(t, job.Abort)
			untilResyncs(t, env)
			stillWaits(t, ended)
			b.Participant().Restart()
			Succeeds(t, (<-ended).Err)
			result := env.Finished("t")
			Equal(t, "the result", fmt.Sprint(result.Outcome, " ", result.Ending), "committed explicit")
			Equal(t, "the last identification", openJob(t, env.Client(), coordinator.JobConfig{}).Status().Progress.Last.CommitID, "row 1")
		})
	}
}

func TestBlockWhoseLastAgentIsAskedAtTheEndOfItsJobEndsExplicitly(t *testing.T) {
	env, a, b := banksOn(t, Memory, OnePhase)
	job, ctx := openJob(t, env.Client(), coordinator.JobConfig{}), Context(t)
	handOffAndLose(t, b, func() <-chan Answer {
		return Go(func() (protocol.Result, error) {
			return job.Do(ctx, "t", func(_ context.Context, v *coordinator.Conversation) error {
				return v.AtCommit(a.Move(-30), b.Move(30))
			})
		})
	})
	endInBackground(t, job.Abort)
	untilResyncs(t, env)
	b.Participant().Restart()
	Equal(t, "ending", env.Finished("t").Ending, protocol.Explicit)
}

func TestOnEndForcesWhatIsInDoubtWhateverTheOthersDo(t *testing.T) {
	t.Parallel()
	for onEnd, want := range map[protocol.OnEnd]protocol.Outcome{
		protocol.OnEndCommit: protocol.Committed, protocol.OnEndRollback: protocol.Damaged,
	} {
		t.Run(string(onEnd), func(t *testing.T) {
			env, a, b := banksOn(t, Memory, OnePhase)
			job := openJob(t, env.Client(), coordinator.JobConfig{JobOptions: protocol.JobOptions{OnEnd: onEnd}})
			handOffAndLose(t, b, func() <-chan Answer { return submitIn(t, job, work("t", "", a.Move(-30), b.Move(30))) })
			Succeeds(t, job.Close(Context(t)))
			Equal(t, "held at a", a.Held(), 0)
			b.Participant().Restart()
			result := env.Finished("t")
			Equal(t, "the result", fmt.Sprint(result.Outcome, " ", result.Ending, " ", result.Forced.By),
				string(want)+` implicit on_end of job "nightly"`)
		})
	}
}

func TestCancelledResyncReleasesAJobThatIsEnding(t *testing.T) {
	env, a, b := banksOn(t, Memory, OnePhase)
	ctx, operator := Context(t), env.Client().Operator("ops")
	job := openJob(t, env.Client(), coordinator.JobConfig{})
	handOffAndLose(t, b, func() <-chan Answer { return submitIn(t, job, work("t", "", a.Move(-30), b.Move(30))) })
	ended := endInBackground(t, job.Close)
	_, err := operator.Force(ctx, "t", protocol.Committed)
	Succeeds(t, err)
	untilResyncs(t, env)
	stillWaits(t, ended)
	_, err = operator.CancelResync(ctx, "t")
	Succeeds(t, err)
	Succeeds(t, (<-ended).Err)
}
