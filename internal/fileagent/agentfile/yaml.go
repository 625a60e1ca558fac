package agentfile

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/syncpoint-go/syncpoint/internal/program/yamltext"
)

// lineError is a mistake at a place in the file.
type lineError struct {
	line int
	// path names the keys that lead there.
	path string
	err  error
}

func (e *lineError) Error() string {
	if e.path == "" {
		return fmt.Sprintf("line %d: %v", e.line, e.err)
	}
	return fmt.Sprintf("line %d: %s: %v", e.line, e.path, e.err)
}

func (e *lineError) Unwrap() error { return e.err }

// at adds a node's position to an error, unless the error already has a position.
func at(node *yaml.Node, path string, err error) error {
	if _, placed := errors.AsType[*lineError](err); placed || err == nil {
		return err
	}
	return &lineError{line: node.Line, path: path, err: err}
}

func parseYAML(text []byte) (*yaml.Node, error) {
	documents, err := yamltext.Parser{MaxSeparators: maxSeparators}.Parse(text)
	if syntax, ok := errors.AsType[*yamltext.SyntaxError](err); ok {
		return nil, &lineError{line: syntax.Line, err: fmt.Errorf("%w%s", syntax, hint(syntax))}
	}
	// Empty documents do not count, such as the one after a final "---".
	documents = slices.DeleteFunc(documents, isNull)
	switch {
	case errors.Is(err, yamltext.ErrTooManyValues):
		return nil, tooMany(maxSeparators, "commas, brackets, keys and list items")
	case err != nil:
		return nil, err
	case len(documents) == 0:
		return nil, errors.New("the file is empty")
	case len(documents) > 1:
		return nil, at(documents[1], "", errors.New("a second document starts here: give each agent a file of its own"))
	}
	return documents[0], nil
}

// pastedSpace finds a no-break space where YAML needs a plain one, as web pages leave them.
var pastedSpace = regexp.MustCompile(`^ *(?:-|[\w-]+:)?\x{A0}`)

// hint names the likely cause of a syntax error.
func hint(syntax *yamltext.SyntaxError) string {
	switch pasted := syntax.FirstLineMatching(pastedSpace); {
	case pasted > 0:
		return fmt.Sprintf(" (line %d has a no-break space: type a plain one)", pasted)
	case syntax.IndentedWithTab():
		return " (indent with spaces, not tabs)"
	case syntax.IsCodeFence():
		return " (remove the Markdown fence)"
	case strings.HasPrefix(syntax.Problem, "mapping values are not allowed"):
		return ` (check the indentation, and put a value that has ": " in quotes)`
	}
	return ""
}

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.ShortTag() == "!!null" }

// eachKey visits a mapping in order.
func eachKey(mapping *yaml.Node, path string, visit func(key, value *yaml.Node) error) error {
	if mapping = resolve(mapping); mapping.Kind != yaml.MappingNode {
		return at(mapping, path, errors.New(`expected lines of "key: value"`))
	}
	seen := yamltext.KeyLines{}
	for pair := range slices.Chunk(mapping.Content, 2) {
		key := resolve(pair[0])
		if first, duplicate := seen.Add(key.Value, pair[0].Line); duplicate {
			return at(pair[0], path, fmt.Errorf("%s is given twice, first on line %d", showKey(key), first))
		}
		if err := visit(key, pair[1]); err != nil {
			return err
		}
	}
	return nil
}

// showKey hides what follows a colon: without the space after "postgres:", a DSN can
// become part of a key.
func showKey(key *yaml.Node) string {
	if before, _, found := strings.Cut(key.Value, ":"); found {
		return strconv.Quote(before + ":...")
	}
	return strconv.Quote(key.Value)
}

// field reads the value of one key.
type field func(value *yaml.Node) error

func readFields(mapping *yaml.Node, path string, fields map[string]field) error {
	return eachKey(mapping, path, func(key, value *yaml.Node) error {
		read, known := fields[key.Value]
		if !known {
			return at(key, path, fmt.Errorf("unknown field %s: the fields are %s", showKey(key), keysOf(fields)))
		}
		return at(value, strings.TrimPrefix(path+"."+key.Value, "."), read(value))
	})
}

func keysOf[V any](m map[string]V) string { return strings.Join(slices.Sorted(maps.Keys(m)), ", ") }
