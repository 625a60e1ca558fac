package txfile

import (
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/syncpoint-go/syncpoint/internal/program/yamltext"
)

// converter turns the library's nodes into trees. An alias shares its anchor's tree, so that
// a file whose aliases multiply is measured, and refused, without being written out.
type converter struct {
	// offset turns the library's lines into the file's.
	offset   int
	anchors  *anchors
	anchored map[*yaml.Node]*node
	// merges counts the keys that << has gone through.
	merges int
}

func (c *converter) convert(source *yaml.Node) (*node, error) {
	n := &node{line: source.Line + c.offset}
	if source.Kind == yaml.AliasNode {
		if target := c.anchored[source.Alias]; target != nil {
			return target, nil
		}
		return nil, errorAt(n.line, "the alias *%.64s refers to a value that contains it", source.Value)
	}
	switch source.Tag {
	case "!!map", "!!seq", "!!str", "!!int", "!!float", "!!bool", "!!null", "!!timestamp", "!!merge":
	default:
		return nil, errorAt(n.line, "the YAML tag %.64q has no meaning here: remove it, or put the value in quotes", source.Tag)
	}
	var err error
	switch source.Kind {
	case yaml.MappingNode:
		err = c.mapping(n, source)
	case yaml.SequenceNode:
		err = c.sequence(n, source)
	default:
		scalar(n, source)
		if n.bare && strings.ContainsRune(n.text, '\u00a0') && falseSpace.MatchString(n.text) {
			err = noBreakSpace(n.line)
		}
	}
	if err == nil && source.Anchor != "" {
		c.anchored[source] = n
		c.anchors.put(source.Anchor, n)
	}
	return n, err
}

// yamlNumber matches what any version of YAML reads as a number, but for base 60.
var yamlNumber = regexp.MustCompile(`^[-+]?(([0-9][0-9_]*(\.[0-9_]*)?|\.[0-9][0-9_]*)([eE][-+]?[0-9]+)?|` +
	`0x[0-9a-fA-F_]+|0o[0-7_]+|0b[01_]+|\.(inf|Inf|INF|nan|NaN|NAN))$`)

// scalar does not use the library's kinds, which depend on what fits into 64 bits.
func scalar(n *node, source *yaml.Node) {
	n.kind, n.text = text, source.Value
	n.bare = source.Style == 0 || source.Tag != "!!str"
	if !n.bare {
		return
	}
	switch n.text {
	case "", "~", "null", "Null", "NULL":
		n.kind = null
	case "true", "True", "TRUE", "false", "False", "FALSE":
		n.kind = boolean
	default:
		if yamlNumber.MatchString(n.text) {
			n.kind = number
		}
	}
}

func aliasBomb(line int) error {
	return errorAt(line, "with its aliases written out, this value is too large: the limit is %d MiB", MaxRowBytes>>20)
}

func addWithinLimit(n, key, value *node) error {
	if err := n.add(key, value); err != nil {
		return err
	}
	if n.size() > MaxRowBytes {
		return aliasBomb(n.line)
	}
	return nil
}

func (c *converter) sequence(n *node, source *yaml.Node) error {
	n.kind = list
	for _, item := range source.Content {
		value, err := c.convert(item)
		if err != nil {
			return err
		}
		if err := addWithinLimit(n, nil, value); err != nil {
			return err
		}
	}
	return nil
}

func (c *converter) mapping(n *node, source *yaml.Node) error {
	n.kind = object
	seen := yamltext.KeyLines{}
	var merged *node
	for i := 0; i < len(source.Content); i += 2 {
		key, err := c.convert(source.Content[i])
		if err != nil {
			return err
		}
		if key.kind == list || key.kind == object {
			return errorAt(key.line, "a key must be text, not %s", key.describe())
		}
		if err := addKey(seen, key); err != nil {
			return err
		}
		value, err := c.convert(source.Content[i+1])
		if err != nil {
			return err
		}
		if source.Content[i].Tag == "!!merge" {
			merged = value
		} else if err := addWithinLimit(n, key, value); err != nil {
			return err
		}
	}
	if merged == nil {
		return nil
	}
	return c.merge(n, seen, merged)
}

// merge applies the key <<, under which a mapping's own keys win, and then the earlier source's.
func (c *converter) merge(n *node, seen yamltext.KeyLines, merged *node) error {
	sources := []*node{merged}
	if merged.kind == list {
		sources = merged.values
	}
	for _, source := range sources {
		if source.kind != object {
			return errorAt(source.line, "<< merges objects, not %s", source.describe())
		}
		// Merging copies, so many small merges of one large mapping are a bomb too.
		if c.merges += len(source.keys); c.merges > MaxRowBytes {
			return aliasBomb(n.line)
		}
		for i, key := range source.keys {
			if _, overridden := seen.Add(key.text, key.line); overridden {
				continue
			}
			if err := addWithinLimit(n, key, source.values[i]); err != nil {
				return err
			}
		}
	}
	return nil
}
