package agentfile

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	// maxFileBytes holds for the text, and again with its aliases and variables written out.
	maxFileBytes = 4 << 20
	// maxSeparators bounds the parser's memory.
	maxSeparators = 200_000
	// valueBytes is what a value counts for beside its text.
	valueBytes = 2
)

func tooMany(limit int, what string) error {
	return fmt.Errorf("the file has more than %d %s, which is too many for an agent file", limit, what)
}

// checkExpanded stops at the limit, so it ends soon for an alias that contains itself too.
func (r reader) checkExpanded(root *yaml.Node) error {
	const maxDepth = 64
	size := 0
	var walk func(node *yaml.Node, depth int) error
	walk = func(node *yaml.Node, depth int) error {
		named := resolve(node)
		size += valueBytes + len(named.Value)
		for rest, found := named.Value, true; found && size <= maxFileBytes; {
			var name string
			_, rest, _ = strings.Cut(rest, "${")
			if name, rest, found = strings.Cut(rest, "}"); found {
				value, _ := r.env(name[strings.LastIndexByte(name, '{')+1:])
				size += len(value)
			}
		}
		switch {
		case size > maxFileBytes:
			return at(node, "", fmt.Errorf("with its aliases and variables written out, %w", tooMany(maxFileBytes, "bytes")))
		case depth > maxDepth:
			return at(node, "", fmt.Errorf("the file nests deeper than %d levels, or an alias contains itself", maxDepth))
		}
		for _, child := range named.Content {
			if err := walk(child, depth+1); err != nil {
				return err
			}
		}
		return nil
	}
	return walk(root, 0)
}
