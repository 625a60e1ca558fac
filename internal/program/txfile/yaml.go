package txfile

import (
	"bytes"
	"errors"
	"io"
	"regexp"
	"sort"
	"strings"

	"go.yaml.in/yaml/v3"
)

// yamlParser parses the pieces of a stream in turn.
type yamlParser struct {
	anchors anchors
}

var aliasName = regexp.MustCompile(`\*[\w-]+`)

// parse gives the rows of a piece.
func (p *yamlParser) parse(piece piece) ([]*node, error) {
	preamble, earlier := p.preamble(piece)
	source := append([]byte(preamble), piece.text...)
	// The library counts from one, and the preamble is its first line.
	offset := piece.line - 2
	root, err := decodeYAML(source)
	if err != nil {
		return nil, locate(source, offset, err)
	}
	if root == nil {
		return nil, nil
	}
	items := []*yaml.Node{root}
	if root.Kind == yaml.SequenceNode {
		items = root.Content
	}
	c := converter{offset: offset, anchors: &p.anchors, anchored: map[*yaml.Node]*node{}}
	if len(earlier) > 0 {
		for i, standIn := range items[0].Content {
			c.anchored[standIn] = earlier[i]
		}
		items = items[1:]
	}
	rows := make([]*node, len(items))
	for i, item := range items {
		tree, err := c.convert(item)
		if err != nil {
			return nil, err
		}
		// A row that is an alias has its own line, not its anchor's.
		row := *tree
		row.line, rows[i] = item.Line+offset, &row
	}
	return rows, nil
}

// preamble gives one line to put before the piece: a list item with a stand-in for each anchor
// of earlier items that the piece may use, as the library refuses an alias that it does not know.
func (p *yamlParser) preamble(piece piece) (line string, earlier []*node) {
	if piece.indent == notItem {
		return "\n", nil
	}
	var standIns []string
	seen := map[string]bool{}
	for _, alias := range aliasName.FindAll(piece.text, -1) {
		name := string(alias[1:])
		if value := p.anchors.get(name); value != nil && !seen[name] {
			seen[name], standIns, earlier = true, append(standIns, "&"+name+" 0"), append(earlier, value)
		}
	}
	if len(earlier) == 0 {
		return "\n", nil
	}
	return strings.Repeat(" ", piece.indent) + "- [" + strings.Join(standIns, ", ") + "]\n", earlier
}

// decodeYAML gives nil for a source without content.
func decodeYAML(source []byte) (*yaml.Node, error) {
	decoder := yaml.NewDecoder(bytes.NewReader(source))
	var document yaml.Node
	if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
		return nil, nil //nolint:nilnil // See above.
	} else if err != nil {
		return nil, err
	}
	// The library stops at the end of the first value, and would drop the rest unseen.
	switch err := decoder.Decode(new(yaml.Node)); {
	case err == nil:
		return nil, errors.New("a document starts after a character that is not an ordinary line break")
	case !errors.Is(err, io.EOF):
		return nil, err
	}
	return document.Content[0], nil
}

const codeFence = "this is a Markdown code fence: remove the lines that start with ```"

var libraryPrefix = regexp.MustCompile(`^yaml: (line \d+: )?`)

// locate finds the line of a syntax error: the first at which the text so far fails in the same
// way. The library names the start of the enclosing block, or the line before, or none.
func locate(source []byte, offset int, failure error) error {
	var ends []int
	length := 0
	for line := range bytes.Lines(source) {
		length += len(line)
		ends = append(ends, length)
	}
	index := sort.Search(len(ends)-1, func(i int) bool {
		_, err := decodeYAML(source[:ends[i]])
		return err != nil && err.Error() == failure.Error()
	})
	message := libraryPrefix.ReplaceAllString(failure.Error(), "")
	// The preamble is never at fault.
	index = max(index, 1)
	switch line := bytes.TrimLeft(source[ends[index-1]:ends[index]], " "); {
	case bytes.HasPrefix(line, []byte("\t")):
		message += ": indent with spaces, not tabs"
	case bytes.HasPrefix(line, []byte("```")):
		return errorAt(index+1+offset, codeFence)
	}
	// The harm of a no-break space often shows only on a later line.
	if found := falseSpace.FindIndex(source[:ends[index]]); found != nil {
		return noBreakSpace(bytes.Count(source[:found[1]], []byte("\n")) + 1 + offset)
	}
	return errorAt(index+1+offset, "malformed YAML: %.200s", message)
}

// falseSpace matches a no-break space, as web pages have them, where YAML needs a real one. YAML
// takes it for a letter, so that `amount: 30` silently becomes one text.
var falseSpace = regexp.MustCompile(`(?m)(^[ -]*|:)\x{A0}`)

func noBreakSpace(line int) error {
	return errorAt(line, "a no-break space (U+00A0) stands where YAML needs an ordinary one: replace it, or put the text in quotes")
}
