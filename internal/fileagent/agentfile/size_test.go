package agentfile

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
)

func TestAFilePastALimitIsRefusedWithLittleMemory(t *testing.T) {
	const start = "name: a\nsqlite: a.db\noperations:\n"
	many := func(count int, format string) string {
		var text strings.Builder
		for i := range count {
			fmt.Fprintf(&text, format, i)
		}
		return text.String()
	}
	manyAliases := start + "  o: &o {sql: [&s 'SELECT 1" + strings.Repeat(" + 1", 10_000) + "'" +
		strings.Repeat(", *s", 5000) + "]}\n" + many(3000, "  o%d: *o\n")
	for text, want := range map[string]string{
		manyAliases:                   "aliases and variables written out",
		start + "  o: &o {sql: [*o]}": "contains itself",
		start + "  o: {sql: 'SELECT " + strings.Repeat("${BIG}", 100_000) + "'}": "aliases and variables written out",
		start + "  o: {sql: [&s a" + strings.Repeat(",*s", 1_000_000) + "]}":     "commas, brackets",
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := Parse(strings.NewReader(text), variables{"BIG": strings.Repeat("1", 100_000)}.lookup)
		runtime.ReadMemStats(&after)
		if used := (after.TotalAlloc - before.TotalAlloc) >> 20; err == nil || !strings.Contains(err.Error(), want) || used > 64 {
			t.Errorf("%.60q: got %v with %d MiB, want %q", text, err, used, want)
		}
	}
}
