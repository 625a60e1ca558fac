package main

import (
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// inDoubt submits "p", whose last agent b commits and crashes before it says so.
func (b banks) inDoubt() *invocation {
	crashed := b.Participant("b").CrashAt(testenv.AfterCommit)
	submit := b.coord(`{"last_agent":"b","commit_id":"invoice 17",`+row("p", 1)[1:], "submit", "-")
	banktest.Reaches(b.t, crashed)
	return submit
}

func TestAForcedRollbackAgainstARealCommitShowsAsDamageUntilForgotten(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	notices := b.coord("", "notices")
	defer notices.interrupt()
	notices.stderr.await(t, "following")
	submit := b.inDoubt()
	force := b.coord("", "force", "p", "rollback", "--yes", "--by", "ann", "--wait", "1m")
	notices.stdout.await(t, "forced  p  ann forced")
	b.Participant("b").Restart()

	damage := []string{"damaged", "ann forced the decision rolled_back", "the real one was committed", "b is committed"}
	force.exits(4, damage...)
	submit.exits(4, damage...)
	b.coord("", "show", "p").exits(4, append(damage, "did the opposite of the decision", "explicit")...)
	b.coord("", "list", "--attention").exits(0, damage...)
	notices.stdout.await(t, "damage  p  ")

	b.coord("y\n", "forget", "p").exits(2, "p  damaged", "Forgetting mends nothing", "add --yes")
	b.coord("", "list", "--unfinished", "--json").exits(0).printed("p:damaged")
	b.coord("", "forget", "p", "--yes", "--by", "bob").exits(0)
	b.coord("", "list", "--unfinished", "--json").exits(0).printed("")
	b.coord("", "show", "p").exits(4, "bob forgot the transaction")
	notices.interrupt()
	notices.exits(0)
}

func TestAForcedCommitThatAgreesRaisesNoAlarm(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	tap, submit := banktest.NewTap(t, b.Env), b.inDoubt()
	attempt := b.coord("", "show", "p", "--json").exits(0).lines()[0].Attempt
	b.coord("", "force", attempt, "commit", "--yes", "--wait", "0").exits(0, "p  committed", "@", "damage can still come to light")
	b.Participant("b").Restart()
	submit.exits(0, "p  committed")
	b.Finished("p")
	b.coord("", "list").exits(0, "committed  explicit", "forced to committed by ", "commit id: invoice 17")
	b.coord("", "list", "--attention", "--json").exits(0).printed("")
	banktest.Equal(t, "alarms", tap.Notices(protocol.NoticeDamage), 0)
}

func TestAVerbThatCannotApplyChangesNothing(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	b.coord(row("done", 1), "submit", "-").exits(0)
	submit := b.inDoubt()
	for args, want := range map[string]string{
		"force p rollback": "add --yes", "force p abort --yes": "use commit or rollback", "force p": "two arguments",
		"force done rollback --yes": "`agent force`", "force nothing commit --yes": "`agent force`",
		"cancel-resync p": "only after a decision", "forget p --yes": "only a transaction that is damaged",
		"forget": "either", "forget p --job j": "either", "forget --job j --yes": "no job",
	} {
		b.coord("yes\n", strings.Fields(args)...).exits(2, want)
	}
	b.coord("", "list", "--unfinished").exits(0, "in doubt")
	b.Participant("b").Restart()
	submit.exits(0)
}

func TestCancellingAResyncInProgressReleasesTheCaller(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	crashed := b.Participant("b").CrashAt(testenv.BeforeCommit)
	submit := b.coord(row("p", 1), "submit", "-")
	banktest.Reaches(t, crashed)
	banktest.Until(t, b.Env, "p", "is in resync", func(r protocol.Result) bool { return r.ResyncInProgress })
	b.coord("", "list").exits(0, "resync in progress")
	b.coord("", "show", "p").exits(0, "resync in progress")
	b.coord("", "cancel-resync", "p", "--by", "ann").exits(0, "resync cancelled")
	submit.exits(0, "p  committed  resync cancelled")
	b.coord("", "forget", "p", "--yes").exits(0)
	b.coord("", "show", "p").exits(0, "ann cancelled resync")
}
