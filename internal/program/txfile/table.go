package txfile

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"slices"
	"strings"

	"golang.org/x/text/encoding"

	"github.com/syncpoint-go/syncpoint/internal/program/textfile"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Table says how a CSV file becomes transactions.
type Table struct {
	Template *Template
	// Encoding is the encoding of a file without a byte-order mark. Nil means UTF-8, UTF-16 or Windows-1252.
	Encoding encoding.Encoding
	Decimal  Decimal
	// Note, if set, hears of what the user may want to verify in how the file is read.
	Note func(text string)
}

// Rows is like the function [Rows], with one transaction for each row below the header.
func (t Table) Rows(name string, source io.Reader) iter.Seq2[Row, error] {
	note := func(format string, args ...any) {
		if t.Note != nil {
			t.Note(name + ": " + fmt.Sprintf(format, args...))
		}
	}
	return func(yield func(Row, error) bool) {
		text := textfile.NewSheetReader(source, t.Encoding, func() {
			note("it is not UTF-8, and is read as Windows-1252; --encoding names another encoding")
		})
		scanner := &csvScanner{text: bufio.NewReader(text)}
		head, err := findHeader(scanner, t.Template.columns)
		if err != nil {
			yield(Row{}, inFile(name, err))
			return
		}
		if head.titled {
			note("the header is on line %d, and the text above it is skipped", head.line)
		}
		newSheet(t, head).rows(name, scanner, yield)
	}
}

// sheet is a Table whose header has been read.
type sheet struct {
	Table
	header header
	// slots are in the order of the file's columns, so that a row's first fault is reported.
	slots []slot
	shape shape
}

func newSheet(t Table, head header) *sheet {
	slots := slices.SortedFunc(maps.Values(t.Template.slots), func(a, b slot) int {
		return cmp.Or(cmp.Compare(head.places[a.column], head.places[b.column]), cmp.Compare(a.kind, b.kind))
	})
	return &sheet{Table: t, header: head, slots: slices.Compact(slots), shape: shape{sums: make([]float64, len(head.places))}}
}

func (s *sheet) rows(name string, scanner *csvScanner, yield func(Row, error) bool) {
	number := 0
	for place := s.header.row + 1; ; place++ {
		r, lines, err := scanner.peek(s.header.separator, place)
		if errors.Is(err, io.EOF) {
			if number > 0 {
				return
			}
			err = errorAt(s.header.line, "it is empty below the header: there is no transaction in it")
		}
		if err != nil {
			yield(Row{}, inFile(name, err))
			return
		}
		scanner.drop(lines)
		if r.isEmpty() {
			continue
		}
		number++
		row := Row{Number: number, Line: r.line}
		if err := s.fill(&row.Transaction, r); !yield(row, inFile(name, err)) {
			return
		}
	}
}

func (s *sheet) fill(tx *protocol.Transaction, r record) error {
	if err := s.checkShape(r); err != nil {
		return err
	}
	cells := make(map[slot]*node, len(s.slots))
	for _, place := range s.slots {
		value, err := s.value(place, evenOut(r.cells[s.header.places[place.column]]))
		if err != nil {
			return s.errorIn(r, place, err.Error())
		}
		// A number may stand where a text must, as in an id.
		cells[place] = &node{kind: place.kind, line: r.line, text: value, bare: place.kind == number}
	}
	tree := s.Template.with(s.Template.tree, cells)
	if tree.size() > MaxRowBytes {
		return tooLarge(r.line)
	}
	bad, failed := errors.AsType[*Error](fill(tx, tree))
	if !failed {
		return nil
	}
	for _, place := range s.slots {
		_, err := s.Template.bindOnly(map[slot]*node{place: cells[place]})
		if own, guilty := errors.AsType[*Error](err); guilty {
			return s.errorIn(r, place, own.Message)
		}
	}
	return errorAt(r.line, "row %d: %s", r.row, bad.Message)
}

// formulaErrors are what a spreadsheet saves in place of a value that it could not compute.
var formulaErrors = []string{"#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#ERROR!"}

func (s *sheet) value(place slot, cell string) (string, error) {
	id, hasID := s.Template.slots[s.Template.tree.member("id")]
	switch {
	case slices.Contains(formulaErrors, cell):
		return "", fmt.Errorf("%s is a formula's error, not a value: mend the formula, and save the file again", cell)
	case place.kind == number:
		return numberIn(cell, s.Decimal, s.header.separator)
	case hasID && place == id && strings.TrimSpace(cell) == "":
		// It would get a new id in each run, and so run again each time.
		return "", errors.New("the cell is empty, and the template takes the id from it")
	}
	return cell, nil
}

func (s *sheet) errorIn(r record, place slot, message string) error {
	index := s.header.places[place.column]
	return r.errorIn(index, s.header.cells[index], "%s", message)
}
