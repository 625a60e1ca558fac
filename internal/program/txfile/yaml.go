package txfile

import (
	"errors"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/syncpoint-go/syncpoint/internal/program/yamltext"
)

// yamlParser parses the pieces of a stream in turn.
type yamlParser struct {
	anchors anchors
}

var aliasName = regexp.MustCompile(`\*[\w-]+`)

var errHiddenDocument = errors.New("a document starts after a character that is not an ordinary line break")

// parse returns the rows of a piece.
func (p *yamlParser) parse(piece piece) ([]*node, error) {
	preamble, earlier := p.preamble(piece)
	// The splitter has cut at each document marker that it saw, so a piece must be one document.
	roots, err := yamltext.Parser{Preamble: preamble, SecondDocument: errHiddenDocument}.Parse(piece.text)
	if syntax, ok := errors.AsType[*yamltext.SyntaxError](err); ok {
		return nil, explainSyntax(syntax, piece.line-1)
	}
	if len(roots) == 0 {
		return nil, err
	}
	root := roots[0]
	items := []*yaml.Node{root}
	if root.Kind == yaml.SequenceNode {
		items = root.Content
	}
	// The library counts from one, and the preamble is its first line.
	offset := piece.line - 2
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

const codeFence = "this is a Markdown code fence: remove the lines that start with ```"

// explainSyntax names the likely cause of a syntax error in a piece that follows linesBefore lines.
func explainSyntax(syntax *yamltext.SyntaxError, linesBefore int) error {
	if syntax.IsCodeFence() {
		return errorAt(linesBefore+syntax.Line, codeFence)
	}
	if line := syntax.FirstLineMatching(falseSpace); line > 0 {
		return noBreakSpace(linesBefore + line)
	}
	message := syntax.Problem
	if syntax.IndentedWithTab() {
		message += ": indent with spaces, not tabs"
	}
	return errorAt(linesBefore+syntax.Line, "malformed YAML: %.200s", message)
}

// falseSpace matches a no-break space, as web pages have them, where YAML needs a real one. YAML
// takes it for a letter, so that `amount: 30` silently becomes one text.
var falseSpace = regexp.MustCompile(`(?m)(^[ -]*|:)\x{A0}`)

func noBreakSpace(line int) error {
	return errorAt(line, "a no-break space (U+00A0) stands where YAML needs an ordinary one: replace it, or put the text in quotes")
}
