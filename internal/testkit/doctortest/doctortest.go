// Package doctortest checks the findings of a report.
package doctortest

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
)

// Find is nil if the report has a finding of the check at the level, with the texts in its
// message or its mend, and with a mend unless all is well.
func Find(report *doctor.Report, check string, level doctor.Level, texts ...string) error {
	for _, f := range report.Findings {
		lacks := func(text string) bool { return !strings.Contains(f.Message+" "+f.Mend, text) }
		if f.Check == check && f.Level == level && (f.Mend == "") == (level == doctor.OK) && !slices.ContainsFunc(texts, lacks) {
			return nil
		}
	}
	var printed strings.Builder
	_ = report.Print(&printed, false)
	return fmt.Errorf("no %s of %s with %q in:\n%s", level, check, texts, &printed)
}

// Want fails the test unless [Find] finds the finding.
func Want(t testing.TB, report *doctor.Report, check string, level doctor.Level, texts ...string) {
	t.Helper()
	if err := Find(report, check, level, texts...); err != nil {
		t.Error(err)
	}
}
