package payload_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
)

func results(step string) (json.RawMessage, bool) {
	return map[string]json.RawMessage{
		"rows": json.RawMessage(`[{"id":9007199254740993,"tags":["a","b"]},{"id":2}]`),
		"data": json.RawMessage(`{"$from":"rows"}`),
	}[step], step == "skipped"
}

func TestReferencesAreReplacedAndAllElseKeepsItsDigits(t *testing.T) {
	for args, want := range map[string]string{
		`{"a":{"$from":"rows.id"},"b":0.10}`:  `{"a":9007199254740993,"b":0.10}`,
		`[{"$from":"rows.1.id"},"<$from>"]`:   `[2,"<$from>"]`,
		`{"$from":"skipped.id"}`:              `null`,
		`{"$from":"rows.tags.1"}`:             `"b"`,
		`{"$from":"data"}`:                    `{"$from":"rows"}`,
		`{"$from":"rows.2"}`:                  `has nothing at "rows.2"`,
		`{"$from":"rows","and":1}`:            `nothing but "$from"`,
		`[{"$from":"rows"},{"$from":"rows"}]`: `pass the limit`,
	} {
		got, err := payload.Resolve(json.RawMessage(args), 100, results)
		if (err == nil && string(got) != want) || (err != nil && !strings.Contains(err.Error(), want)) {
			t.Errorf("%s gives %s and %v, want %s", args, got, err, want)
		}
	}
}

func FuzzResolve(f *testing.F) {
	f.Add([]byte(`{"a":[{"$from":"rows.0.tags"}],"b":{"$from":"data"}}`))
	f.Fuzz(func(t *testing.T, args []byte) {
		if !json.Valid(args) {
			return
		}
		if got, err := payload.Resolve(args, 1<<20, results); err == nil && !json.Valid(got) {
			t.Fatalf("%s gives %s, which is not JSON", args, got)
		}
	})
}
