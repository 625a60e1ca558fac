package txfile

import (
	"path/filepath"
	"slices"
	"strings"
)

// opening keeps the start of a text, to explain a failure to read it.
type opening struct{ text []byte }

func (o *opening) Write(text []byte) (int, error) {
	const enough = 4096
	o.text = append(o.text, text[:min(len(text), enough-len(o.text))]...)
	return len(text), nil
}

// looksLikeCSV judges a file in which no transaction could be read.
func (o *opening) looksLikeCSV(name string) bool {
	text := strings.TrimSpace(string(o.text))
	if text == "" || strings.ContainsAny(text[:1], "{[") {
		return false
	}
	for _, field := range []string{"branches", "steps", "publish"} {
		if strings.Contains(text, field+":") || strings.Contains(text, field+`":`) {
			return false
		}
	}
	if slices.Contains([]string{".csv", ".tsv"}, strings.ToLower(filepath.Ext(name))) {
		return true
	}
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); strings.ContainsAny(line, ",;\t") && !strings.ContainsAny(line, ":#{}[]") && line[0] != '-' {
			return true
		}
	}
	return false
}

func needsTemplate(name string) error {
	return &Error{
		File:    name,
		Line:    1,
		Message: "this looks like CSV, which needs a template to turn each row into a transaction: use `coord submit FILE --template T`",
	}
}
