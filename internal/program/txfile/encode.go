package txfile

import (
	"fmt"
	"regexp"
	"strings"
)

// appendJSON writes the tree as compact JSON, with its keys in their order.
func appendJSON(out []byte, n *node) ([]byte, error) {
	switch n.kind {
	case null:
		return append(out, "null"...), nil
	case boolean:
		return append(out, strings.ToLower(n.text)...), nil
	case number:
		digits, err := jsonDigits(n)
		return append(out, digits...), err
	case text:
		return appendQuoted(out, n.text), nil
	case list:
		return appendMembers(out, n, '[', ']')
	default:
		return appendMembers(out, n, '{', '}')
	}
}

func appendMembers(out []byte, n *node, opening, closing byte) ([]byte, error) {
	out = append(out, opening)
	for i, value := range n.values {
		if i > 0 {
			out = append(out, ',')
		}
		if n.kind == object {
			out = append(appendQuoted(out, n.keys[i].text), ':')
		}
		var err error
		if out, err = appendJSON(out, value); err != nil {
			return nil, err
		}
	}
	return append(out, closing), nil
}

// appendQuoted escapes only what JSON demands, so that a payload does not grow past its limit.
func appendQuoted(out []byte, value string) []byte {
	out = append(out, '"')
	for _, c := range []byte(value) {
		switch short := strings.IndexByte(unescaped, c); {
		case short >= 0 && c != '/':
			out = append(out, '\\', escapes[short])
		case c < ' ':
			out = fmt.Appendf(out, `\u%04x`, c)
		default:
			out = append(out, c)
		}
	}
	return append(out, '"')
}

var looseDecimal = regexp.MustCompile(`^(?:\+|(-))?(0|[1-9][0-9]*)?(?:(\.[0-9]+)|\.)?([eE][-+]?[0-9]+)?$`)

// jsonDigits respells YAML's +5, .5 and 5. for JSON. Forms such as 007 and 0x1F are refused:
// versions of YAML disagree on them, and the writer often meant text.
func jsonDigits(n *node) (string, error) {
	if !n.bare || jsonNumber.MatchString(n.text) {
		return n.text, nil
	}
	parts := looseDecimal.FindStringSubmatch(n.text)
	if parts == nil {
		return "", errorAt(n.line, "%.40s is ambiguous: put it in quotes if it is text, or write it as a plain decimal number", n.text)
	}
	if parts[2] == "" {
		parts[2] = "0"
	}
	return strings.Join(parts[1:], ""), nil
}
