package txfile

import (
	"fmt"
	"regexp"

	"github.com/syncpoint-go/syncpoint/internal/program/yamltext"
	"github.com/syncpoint-go/syncpoint/protocol"
)

type kind int

const (
	null kind = iota
	boolean
	number
	text
	list
	object
)

// maxDepth leaves room for the levels above the arguments, whose own limit has the better message.
const maxDepth = protocol.MaxNesting + 16

// node is a value of either syntax. It never changes once made, so YAML aliases share it.
type node struct {
	kind kind
	line int
	// text is a scalar as it was written, less quotes and escapes.
	text string
	// bare marks a YAML scalar without quotes, whose meaning depends on where it goes.
	bare bool
	// keys has an object's key for each of its values.
	keys, values []*node
	// below and depth measure what the node holds, with every alias counted in full.
	below, depth int
}

func (n *node) size() int { return 1 + len(n.text) + n.below }

// member gives the value of an object's key, or nil.
func (n *node) member(key string) *node {
	for i, candidate := range n.keys {
		if candidate.text == key {
			return n.values[i]
		}
	}
	return nil
}

// add appends a value, with its key if n is an object.
func (n *node) add(key, value *node) error {
	if key != nil {
		n.keys = append(n.keys, key)
		n.below += key.size()
	}
	n.values = append(n.values, value)
	n.below += value.size()
	if n.depth = max(n.depth, value.depth+1); n.depth > maxDepth {
		return tooDeep(n.line)
	}
	return nil
}

func tooDeep(line int) error {
	return errorAt(line, "values nest deeper than the limit of %d levels", protocol.MaxNesting)
}

func tooLarge(line int) *Error {
	return errorAt(line, "the transaction that starts here is too large: the limit is %d MiB of text, with %d KiB of payload",
		MaxRowBytes>>20, protocol.MaxPayloadBytes>>10)
}

// addKey refuses a key that is given twice, since parsers disagree on which value counts.
func addKey(seen yamltext.KeyLines, key *node) error {
	if first, duplicate := seen.Add(key.text, key.line); duplicate {
		return errorAt(key.line, "duplicate key %.64q: it is also on line %d", key.text, first)
	}
	return nil
}

func (n *node) describe() string {
	switch n.kind {
	case null:
		return "null"
	case boolean:
		return n.text
	case number:
		return fmt.Sprintf("the number %.40s", n.text)
	case text:
		return fmt.Sprintf("the text %.40q", n.text)
	case list:
		return "a list"
	default:
		return "an object"
	}
}

var jsonNumber = regexp.MustCompile(`^-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?$`)
