// Package txfile reads transactions from JSON, JSON Lines and YAML, or from CSV with a template,
// one at a time.
//
// Both syntaxes are parsed into the same small tree, which keeps each value's line and each
// number's digits. One binder, driven by the JSON tags of [protocol.Transaction], fills the
// transaction from it, so the formats cannot drift apart and a new field needs no code here.
package txfile

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"iter"
	"reflect"

	"github.com/syncpoint-go/syncpoint/internal/program/textfile"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// MaxRowBytes bounds the text of one transaction, also with its YAML aliases written out. It
// leaves room to indent and escape a payload of protocol.MaxPayloadBytes.
const MaxRowBytes = 2 << 20

// Row is one transaction of a file.
type Row struct {
	protocol.Transaction
	// Number counts the transactions, and Line the lines, from one.
	Number, Line int
}

// Error is a fault in the text. It matches [protocol.ErrInvalid].
type Error struct {
	// File is empty for text that has no name.
	File    string
	Line    int
	Message string
}

// Error implements the error interface.
func (e *Error) Error() string { return Position(e.File, e.Line) + ": " + e.Message }

// Unwrap gives protocol.ErrInvalid.
func (e *Error) Unwrap() error { return protocol.ErrInvalid }

// Position names a line as errors do.
func Position(file string, line int) string {
	if file == "" {
		return fmt.Sprintf("line %d", line)
	}
	return fmt.Sprintf("%s, line %d", file, line)
}

func errorAt(line int, format string, args ...any) *Error {
	return &Error{Line: line, Message: fmt.Sprintf(format, args...)}
}

// Rows gives the transactions of source, each as soon as it has been read, and each valid as
// far as can be told without a coordinator. An error is an [*Error] unless reading failed. One
// that spoils a single row comes with that row's Number and Line, and the rows go on for a
// consumer that does. Any other is the last. A source without transactions is an error.
func Rows(name string, source io.Reader) iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		number := 0
		var start opening
		for tree, err := range trees(bufio.NewReader(io.TeeReader(textfile.NewReader(source), &start))) {
			number++
			var row Row
			if err == nil {
				row = Row{Number: number, Line: tree.line}
				err = fill(&row.Transaction, tree)
			}
			if err = inFile(name, err); number == 1 && errors.Is(err, protocol.ErrInvalid) && start.looksLikeCSV(name) {
				row, err = Row{}, needsTemplate(name)
			}
			if !yield(row, err) || row.Number == 0 {
				return
			}
		}
		if number == 0 {
			yield(Row{}, &Error{File: name, Line: 1, Message: "it is empty: there is no transaction in it"})
		}
	}
}

// One reads a source that must have exactly one transaction.
func One(name string, source io.Reader) (protocol.Transaction, error) {
	var only protocol.Transaction
	for row, err := range Rows(name, source) {
		if err != nil {
			return protocol.Transaction{}, err
		}
		if row.Number > 1 {
			return protocol.Transaction{}, &Error{
				File: name, Line: row.Line, Message: "a second transaction starts here: send one at a time",
			}
		}
		only = row.Transaction
	}
	return only, nil
}

// trees gives one tree for each transaction. Its consumer must stop at an error.
func trees(text *bufio.Reader) iter.Seq2[*node, error] {
	return func(yield func(*node, error) bool) {
		line := 1
		isJSON, err := startsAsJSON(text)
		if err != nil {
			yield(nil, err)
			return
		}
		if isJSON {
			parser := &jsonParser{text: text, line: line}
			if !parser.rows(yield) {
				return
			}
			line = parser.line
		}
		yamlRows(text, line, yield)
	}
}

// startsAsJSON looks at no more than it must, as a pipe's next line may be long in coming.
// YAML's flow style starts with brackets too, and gives itself away by a key without double quotes.
func startsAsJSON(text *bufio.Reader) (bool, error) {
	var bracket byte
	for n := 1; n <= text.Size(); n++ {
		start, err := text.Peek(n)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return false, err
		}
		switch c := start[n-1]; {
		case c == ' ' || c == '\t' || c == '\n':
		case c == '{' || c == '[':
			bracket = c
		case bracket == 0:
			return c == '/', nil
		default:
			return c != '#' && (bracket == '[' || c != '\'' && !isLetter(c)), nil
		}
	}
	return bracket != 0, nil
}

func isLetter(c byte) bool { return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' }

func fill(tx *protocol.Transaction, tree *node) error {
	if tree.kind != object {
		return errorAt(tree.line, "a transaction must be an object with fields such as id, and branches or steps, not %s", tree.describe())
	}
	if err := bind(reflect.ValueOf(tx).Elem(), tree, ""); err != nil {
		return err
	}
	if err := tx.Validate(); err != nil {
		return errorAt(tree.line, "%v", err)
	}
	return nil
}

func inFile(name string, err error) error {
	if err == nil {
		return nil
	}
	if bad, ok := errors.AsType[*textfile.Error](err); ok {
		return &Error{File: name, Line: bad.Line, Message: bad.Message}
	}
	if bad, ok := errors.AsType[*Error](err); ok {
		bad.File = name
		return bad
	}
	return fmt.Errorf("read transactions: %w", err)
}
