package postgres

import (
	"context"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

// A transaction that has written a row has a transaction id. A transaction that has only sent a
// notification or written through a foreign table has no id, although a rollback would lose that work too.
// Its locks reveal the foreign table. Nothing reveals a notification, so onlyRead searches all code that
// the transaction may have run: its statements, and the functions, views, rules, policies and triggers
// that they reach.

// hasWritten stands for code that is known to have changed something.
const hasWritten = "notify"

// suspects are the words with which code can send a notification, or run text that cannot be read here.
var suspects = []string{hasWritten, "pg_notify", "listen", "unlisten", "execute"}

// codeOfFunctions gives the source of the functions that are named in $1 between commas, and not built in.
const codeOfFunctions = "SELECT pg_get_functiondef(oid) FROM pg_proc " +
	"WHERE proname = ANY (string_to_array($1, ',')::name[]) AND oid >= 16384 AND prokind <> 'a'"

// codeOfTransaction adds the code behind the transaction's locks. A trigger counts unless it fires
// only after a row was written.
const codeOfTransaction = `WITH locked AS (
	SELECT relation, ` + isWriteLock + ` AS written FROM pg_locks
	WHERE pg_current_xact_id_if_assigned() IS NULL AND pid = pg_backend_pid() AND relation >= 16384)
SELECT '` + hasWritten + `' WHERE pg_current_xact_id_if_assigned() IS NOT NULL
UNION ALL SELECT '` + hasWritten + `' FROM locked JOIN pg_foreign_table ON ftrelid = relation WHERE written
UNION ALL SELECT pg_get_ruledef(oid) FROM pg_rewrite WHERE ev_class = ANY (ARRAY(SELECT relation FROM locked))
	AND (ev_type = '1' OR ev_class IN (SELECT relation FROM locked WHERE written))
UNION ALL SELECT pg_get_functiondef(tgfoid) FROM pg_trigger WHERE tgrelid = ANY (ARRAY(SELECT relation FROM locked WHERE written))
	AND tgtype & 67 <> 1
UNION ALL SELECT coalesce(pg_get_expr(polqual, polrelid), '') FROM pg_policy WHERE polrelid = ANY (ARRAY(SELECT relation FROM locked))
UNION ALL ` + codeOfFunctions

// onlyRead reports whether the connection's transaction, which has run the statements, is known to
// have changed nothing.
func onlyRead(ctx context.Context, send link, statements []string) (bool, error) {
	seen := map[string]bool{}
	for code, query := statements, codeOfTransaction; ; query = codeOfFunctions {
		names, suspect := newWords(code, seen)
		if suspect || (len(names) == 0 && query == codeOfFunctions) {
			return !suspect, nil
		}
		code = nil
		readCode := collect(ask(query, strings.Join(names, ",")), &code, func(text *string) []any { return []any{text} })
		if err := send(ctx, readCode); err != nil {
			return false, err
		}
	}
}

// newWords gives the words of the code that have not been seen, both as they are written and in
// lower case, and reports whether one of them is suspect.
func newWords(code []string, seen map[string]bool) (words []string, suspect bool) {
	for _, text := range code {
		for _, written := range sqltext.Words(text) {
			for _, word := range []string{written, strings.ToLower(written)} {
				if slices.Contains(suspects, word) {
					return nil, true
				}
				if !seen[word] {
					seen[word], words = true, append(words, word)
				}
			}
		}
	}
	return words, false
}
