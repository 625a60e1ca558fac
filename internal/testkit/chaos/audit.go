package chaos

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Finding is one broken promise.
type Finding struct {
	Kind Kind
	// Subject is a transfer's id, or the name of a bank, a shard or a process.
	Subject, Detail string
}

// Kind classifies a [Finding].
type Kind string

// The values of [Kind].
const (
	// Split is a transfer that stands at one bank only.
	Split Kind = "split"
	// Lost is one that stands nowhere, though it was reported as done.
	Lost Kind = "lost"
	// Doubled is one that was posted or reversed twice.
	Doubled Kind = "doubled"
	// Unwanted is one that stands, though it was reported as not done.
	Unwanted Kind = "unwanted"
	// Stray is a row that no transfer accounts for.
	Stray        Kind = "stray"
	LeftPrepared Kind = "left prepared"
	Unbalanced   Kind = "unbalanced"
	// Contradicted is an answer that differs from an earlier one, or that no failure excuses.
	Contradicted Kind = "contradicted"
	// Alarmed is damage, or a journal that is suspected to have lost entries.
	Alarmed Kind = "alarmed"
	// Unlogged is a row that is in only one of a table and the binary log.
	Unlogged Kind = "unlogged"
)

var kinds = []Kind{Split, Lost, Doubled, Unwanted, Stray, LeftPrepared, Unbalanced, Contradicted, Alarmed, Unlogged}

const auditTimeout = 5 * time.Minute

func (w *world) audit(ctx context.Context, transfers []transfer) ([]Finding, error) {
	ctx, cancel := context.WithTimeout(ctx, auditTimeout)
	defer cancel()
	lookupErr := w.lookUpUnknown(ctx, transfers)
	findings, err := auditBanks(ctx, w.banks, transfers)
	for _, finding := range findings[:min(len(findings), shownFindings)] {
		w.logTimeline(ctx, finding.Subject)
	}
	alarms, alarmErr := w.alarms(ctx)
	return append(findings, alarms...), errors.Join(lookupErr, err, alarmErr)
}

// lookUpUnknown does what callers are told to do after an unknown outcome, so that the audit
// holds those answers to account too.
func (w *world) lookUpUnknown(ctx context.Context, transfers []transfer) error {
	for i := range transfers {
		t := &transfers[i]
		if t.told != protocol.Unknown {
			continue
		}
		switch result, err := w.client.Lookup(ctx, t.id); {
		case errors.Is(err, protocol.ErrNotFound):
			t.told = notStarted
		case err != nil:
			return err
		default:
			t.told = result.Outcome
		}
	}
	return nil
}

// alarms reads the logs as well, since an alarm may have gone with its coordinator.
func (w *world) alarms(ctx context.Context) (findings []Finding, err error) {
	for _, p := range w.services() {
		for line := range strings.Lines(p.Log()) {
			if strings.Contains(line, "notice="+string(protocol.NoticeDamage)) ||
				strings.Contains(line, "notice="+string(protocol.NoticeJournal)) {
				findings = append(findings, Finding{Alarmed, p.Name, strings.TrimSpace(line)})
			}
		}
	}
	shards, err := w.client.Status(ctx)
	for _, shard := range shards {
		if shard.Alarm != "" || shard.Damaged > 0 {
			detail := fmt.Sprintf("%d damaged; alarm %q", shard.Damaged, shard.Alarm)
			findings = append(findings, Finding{Alarmed, fmt.Sprintf("shard %d", shard.Shard), detail})
		}
	}
	return findings, err
}

// auditBanks compares the databases with what was reported of each transfer.
func auditBanks(ctx context.Context, banks [2]*bank, transfers []transfer) (findings []Finding, err error) {
	var all [2]books
	total := 0
	for i, b := range banks {
		if all[i], err = b.read(ctx); err != nil {
			return nil, err
		}
		findings = append(findings, all[i].audit(b.name)...)
		for _, balance := range all[i].balances {
			total += balance
		}
	}
	if want := len(banks) * accounts * openingBalance; total != want {
		findings = append(findings, Finding{Unbalanced, "both banks", fmt.Sprintf("they hold %d, not %d", total, want)})
	}
	for i := range transfers {
		t := &transfers[i]
		entries := [2][]entry{all[0].entries[t.id], all[1].entries[t.id]}
		if kind := t.judge(entries); kind != "" {
			detail := fmt.Sprintf("%s, reported as %s; the ledgers have %+v %s", t.style, t.told, entries, t.contradiction)
			findings = append(findings, Finding{kind, t.id, detail})
		}
		delete(all[0].entries, t.id)
		delete(all[1].entries, t.id)
	}
	for i, b := range banks {
		for _, id := range slices.Sorted(maps.Keys(all[i].entries)) {
			findings = append(findings, Finding{Stray, id, "nobody submitted it, and " + b.name + " has it"})
		}
	}
	return findings, nil
}

func (b books) audit(name string) (findings []Finding) {
	for _, branch := range b.prepared {
		findings = append(findings, Finding{LeftPrepared, name, branch})
	}
	moved := map[int]int{}
	for _, entries := range b.entries {
		for _, e := range entries {
			if e.reversal {
				e.amount = -e.amount
			}
			moved[e.account] += e.amount
		}
	}
	for account := range accounts {
		if got, want := b.balances[account], openingBalance+moved[account]; got != want {
			detail := fmt.Sprintf("account %d holds %d, and its ledger says %d", account, got, want)
			findings = append(findings, Finding{Unbalanced, name, detail})
		}
	}
	return findings
}

// auditLog compares MariaDB's ledger with the inserts that its binary log has committed.
func (b *bank) auditLog(ctx context.Context, report *Report) (findings []Finding, err error) {
	log, err := b.server.ReadLog(ctx, "ledger")
	if err != nil {
		return nil, err
	}
	report.Logged, report.UnendedInLog = len(log.Inserted), len(log.Unended)
	surplus, row := map[string]int{}, ""
	for _, row := range log.Inserted {
		surplus[row]++
	}
	err = b.each(ctx, "SELECT CONCAT_WS(' ', transfer, account, amount, reversal) FROM ledger", []any{&row}, func() { surplus[row]-- })
	for _, row := range slices.Sorted(maps.Keys(surplus)) {
		if surplus[row] != 0 {
			detail := fmt.Sprintf("the log has the row %q %+d times more than the ledger", row, surplus[row])
			findings = append(findings, Finding{Unlogged, strings.Fields(row)[0], detail})
		}
	}
	return findings, err
}

// judge says what is wrong with a transfer, given its rows at each bank, or nothing.
func (t *transfer) judge(entries [2][]entry) Kind {
	var stands [2]bool
	for bank, rows := range entries {
		posts, reversals := 0, 0
		for _, row := range rows {
			if row.reversal {
				reversals++
			} else {
				posts++
			}
			if row.reversal = false; row != t.entryAt(bank) {
				return Stray
			}
		}
		switch {
		case posts > 1 || reversals > 1:
			return Doubled
		case reversals > posts || (reversals > 0 && t.style != saga && t.style != function):
			return Stray
		}
		stands[bank] = posts > reversals
	}
	switch {
	case stands[0] != stands[1]:
		return Split
	case isDone(t.told) && !stands[0]:
		return Lost
	case stands[0] && (isUndone(t.told) || t.refused()):
		return Unwanted
	case t.told == protocol.Damaged:
		return Alarmed
	case t.contradiction != "":
		return Contradicted
	}
	return ""
}
