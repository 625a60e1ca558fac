package yamltext

import (
	"bytes"
	"regexp"
	"slices"
	"sort"
)

// SyntaxError describes malformed YAML. Its methods look for the likely cause.
type SyntaxError struct {
	// Line counts from one.
	Line int
	// Problem is the library's message, without its position.
	Problem string
	// lines is the text up to and including Line.
	lines [][]byte
}

func (e *SyntaxError) Error() string { return "malformed YAML: " + e.Problem }

// IndentedWithTab reports whether the faulty line has a tab in its indentation.
func (e *SyntaxError) IndentedWithTab() bool { return e.startsWith("\t") }

// IsCodeFence reports whether the faulty line is a Markdown code fence.
func (e *SyntaxError) IsCodeFence() bool { return e.startsWith("```") }

func (e *SyntaxError) startsWith(prefix string) bool {
	return bytes.HasPrefix(bytes.TrimLeft(e.lines[e.Line-1], " "), []byte(prefix))
}

// FirstLineMatching searches up to the faulty line, as a cause often shows only on a later line.
// It returns zero if no line matches.
func (e *SyntaxError) FirstLineMatching(pattern *regexp.Regexp) int {
	return slices.IndexFunc(e.lines, pattern.Match) + 1
}

var libraryPrefix = regexp.MustCompile(`^yaml: (line \d+: )?`)

// locate finds the first line at which the text so far fails in the same way as the whole. The
// library itself names the start of the enclosing block, or the line before, or no line.
func (p Parser) locate(text []byte, failure error) *SyntaxError {
	lines := slices.Collect(bytes.Lines(text))
	line := sort.Search(len(lines), func(count int) bool {
		_, err := p.decode(bytes.Join(lines[:count], nil))
		return err != nil && err.Error() == failure.Error()
	})
	return &SyntaxError{Line: line, Problem: libraryPrefix.ReplaceAllString(failure.Error(), ""), lines: lines[:line]}
}
