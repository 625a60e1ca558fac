// Package yamltext parses the YAML of transaction files and agent files. It is the only caller of the
// YAML library's parser, so a limit on what may be parsed belongs in [Parser].
//
// Aliases are not expanded. A caller that follows them must bound the size of what it builds.
package yamltext

import (
	"bytes"
	"errors"
	"io"

	"go.yaml.in/yaml/v3"
)

// ErrTooManyValues reports text that exceeds [Parser.MaxSeparators].
var ErrTooManyValues = errors.New("the text has too many values")

// Parser parses YAML within limits. The zero value has no limits.
type Parser struct {
	// MaxSeparators limits the commas, brackets, keys and list items, which are counted before
	// parsing. That bounds the library's memory, which is about 200 bytes for each value.
	MaxSeparators int
	// SecondDocument, if set, is the problem to report when the text has more than one document.
	SecondDocument error
	// Preamble is valid YAML that is parsed in front of the text. The lines of nodes include the
	// preamble, and the line of a [SyntaxError] does not.
	Preamble string
}

// Parse returns the root node of each document. Its error is [ErrTooManyValues] or a [*SyntaxError].
func (p Parser) Parse(text []byte) ([]*yaml.Node, error) {
	if p.MaxSeparators > 0 && countSeparators(text) > p.MaxSeparators {
		return nil, ErrTooManyValues
	}
	roots, err := p.decode(text)
	if err != nil {
		return nil, p.locate(text, err)
	}
	return roots, nil
}

func (p Parser) decode(text []byte) ([]*yaml.Node, error) {
	var roots []*yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(append([]byte(p.Preamble), text...)))
	for {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return roots, nil
		case err != nil:
			return nil, err
		case len(roots) > 0 && p.SecondDocument != nil:
			return nil, p.SecondDocument
		}
		roots = append(roots, document.Content...)
	}
}

// countSeparators estimates the number of values, since each value but the first follows a separator.
func countSeparators(text []byte) (count int) {
	for i, c := range text {
		endsWord := i+1 == len(text) || text[i+1] <= ' '
		if c == ',' || c == '[' || c == '{' || (endsWord && (c == ':' || c == '-' || c == '?')) {
			count++
		}
	}
	return count
}

// KeyLines has the line of each key of a mapping. It finds duplicate keys, which the library accepts.
type KeyLines map[string]int

// Add records a key. For a duplicate, it returns the line on which the key first appeared.
func (k KeyLines) Add(key string, line int) (first int, duplicate bool) {
	if first, duplicate = k[key]; !duplicate {
		k[key] = line
	}
	return first, duplicate
}
