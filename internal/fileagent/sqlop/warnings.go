package sqlop

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// MySQL reads what it can of a value that does not suit its place, and only warns: "12abc" is 12, a
// list is 0, and a time loses its offset.

const codeMisread = 1292

// codesOfChanges say that a value was stored as another: out of range, cut short, or with characters
// that the column lacks. A strict sql_mode makes them errors.
var codesOfChanges = []int{1264, 1265, 1300, 1366, 1406, 1977}

var (
	quotedValue   = regexp.MustCompile(`(?s)value: '(.*)'`)
	leadingNumber = regexp.MustCompile(`^\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?`)
	timeInUTC     = regexp.MustCompile(`:\d\d(?:\.\d+)?(?:Z|[-+]00:?(?:00)?)$`)
)

type warning struct {
	level, message string
	code           int
}

// checkWarnings refuses a statement that has taken one of the values for another.
func checkWarnings(ctx context.Context, tx sqlstore.Tx, values []value) error {
	warnings, err := sqlstore.Collect(ctx, tx, func(w *warning) []any { return []any{&w.level, &w.code, &w.message} }, "SHOW WARNINGS")
	if err != nil || len(warnings) == 0 {
		return err
	}
	// This also clears the warnings, which a later statement that uses no table would not.
	var inUTC bool
	if err := tx.QueryRowContext(ctx, "SELECT NOW() = UTC_TIMESTAMP() FROM (SELECT 1) t").Scan(&inUTC); err != nil {
		return err
	}
	for _, w := range warnings {
		if w.level == "Warning" && slices.Contains(codesOfChanges, w.code) {
			return refusal(fmt.Sprintf("the server would store a value as another: %s (warning %d)", w.message, w.code))
		}
		quoted := quotedValue.FindStringSubmatch(w.message)
		if w.code != codeMisread || quoted == nil {
			continue
		}
		for _, v := range values {
			if v.isMisread(quoted[1], w.level, inUTC) {
				return v.refuse(fmt.Sprintf("does not suit its place, where the server would guess: %s (warning %d)", w.message, w.code))
			}
		}
	}
	return nil
}

// isMisread reports whether the text that the server could not read whole is this value, or is a
// stored text that then equals this number.
func (v value) isMisread(quoted, level string, inUTC bool) bool {
	const shownAtLeast = 30
	switch {
	case v.returned != nil || v.kind == null || level != "Warning" && !v.hasOffset():
		return false
	case v.kind == number || v.kind == boolean:
		stored, _ := strconv.ParseFloat(strings.TrimSpace(leadingNumber.FindString(quoted)), 64)
		given, _ := strconv.ParseFloat(strings.NewReplacer("true", "1", "false", "0").Replace(v.text), 64)
		return stored == given
	case inUTC && timeInUTC.MatchString(v.text):
		return false
	}
	start := strings.TrimSuffix(quoted, "...")
	return v.text == quoted || (len(start) >= shownAtLeast && strings.HasPrefix(v.text, start))
}
