package httpop

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// Placeholder finds "{name}" in a URL or a subject. A name with dots leads into an object.
var Placeholder = regexp.MustCompile(`\{[\pL_][\pL\pN_-]*(?:\.[\pL\pN_-]+)*\}`)

// Names returns the names of the endpoint's placeholders.
func (e Endpoint) Names() (names []string) {
	for _, found := range Placeholder.FindAllString(e.URL, -1) {
		names = append(names, strings.Trim(found, "{}"))
	}
	return names
}

// Arguments returns the names of the arguments that callers must give.
func (o Operation) Arguments() []string {
	names := slices.Clone(o.Required)
	for _, name := range o.Call.Names() {
		if first, _, _ := strings.Cut(name, "."); !slices.Contains(names, first) {
			names = append(names, first)
		}
	}
	return names
}

// inputs are what a request is made from.
type inputs struct {
	args, result json.RawMessage
	// given names the arguments that outrank keys of the result.
	given []string
}

func (in inputs) isGiven(name string) bool {
	first, _, _ := strings.Cut(name, ".")
	return slices.Contains(in.given, first)
}

// needResult reports whether the request depends on the result.
func (in inputs) needResult(to Endpoint) bool {
	return to.Body != BodyArgs || slices.ContainsFunc(to.Names(), func(name string) bool { return !in.isGiven(name) })
}

func (in inputs) find(name string) json.RawMessage {
	if value := descend(in.result, name); value != nil && !in.isGiven(name) {
		return value
	}
	return descend(in.args, name)
}

func descend(value json.RawMessage, path string) json.RawMessage {
	for key := range strings.SplitSeq(path, ".") {
		var object map[string]json.RawMessage
		_ = json.Unmarshal(value, &object) // Anything else has no keys.
		value = object[key]
	}
	return value
}

// Body says what a follow-up sends.
type Body string

// The values of [Body].
const (
	BodyArgs   Body = ""
	BodyResult Body = "result"
	BodyBoth   Body = "both"
)

func (in inputs) body(kind Body) json.RawMessage {
	args := in.args
	if len(args) == 0 {
		args = json.RawMessage("{}")
	}
	switch kind {
	case BodyResult:
		return in.result
	case BodyBoth:
		return fmt.Appendf(nil, `{"args":%s,"result":%s}`, args, in.result)
	}
	return args
}

// maxFilledBytes keeps a request line within what servers take.
const maxFilledBytes = 1024

// target fills the placeholders, each so that it stays one segment of a path or one token of a subject.
func (in inputs) target(to Endpoint, escape func(text string) (string, error)) (target string, err error) {
	target = Placeholder.ReplaceAllStringFunc(to.URL, func(found string) string {
		text, failure := scalarText(in.find(strings.Trim(found, "{}")))
		if failure == nil {
			text, failure = escape(text)
		}
		if failure != nil && err == nil {
			err = fmt.Errorf("the value for %s %w", found, failure)
		}
		return text
	})
	return target, err
}

func scalarText(value json.RawMessage) (string, error) {
	text := strings.TrimSpace(string(value))
	switch {
	case text == "" || text == "null":
		return "", errors.New("is missing")
	case text[0] == '{' || text[0] == '[':
		return "", errors.New("is a list or an object")
	case text[0] == '"' && json.Unmarshal(value, &text) != nil, text == "":
		return "", errors.New("is empty")
	case len(text) > maxFilledBytes:
		return "", fmt.Errorf("has more than %d bytes", maxFilledBytes)
	}
	return text, nil
}

// percentEncode leaves neither a plus sign nor a space, so that every decoder reads the text the same way.
func percentEncode(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

func escapeSegment(text string) (string, error) {
	if strings.Trim(text, ".") == "" {
		return "", errors.New("has only dots, which would lead to another path")
	}
	return percentEncode(text), nil
}

func escapeToken(text string) (string, error) {
	isForbidden := func(c rune) bool { return strings.ContainsRune(".*>", c) || unicode.IsSpace(c) || unicode.IsControl(c) }
	if strings.ContainsFunc(text, isForbidden) {
		return "", errors.New("has a dot, a wildcard or a space, which a token of a subject cannot have")
	}
	return text, nil
}
