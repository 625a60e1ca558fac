package txfile

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// maxTitleLines bounds the lines above the header.
const maxTitleLines = 100

// header is the row that names the columns.
type header struct {
	record
	separator string
	// lines is how many it takes, and titled says that there is text above it.
	lines  int
	titled bool
	// places has the index of each of the template's columns, or -1.
	places []int
	found  int
}

// foldName gives the form in which the names of columns are compared.
func foldName(name string) string {
	return strings.ToLower(strings.Join(strings.Fields(evenOut(name)), " "))
}

// locateColumns gives the index of each column among the cells, and how many are there.
func locateColumns(columns []column, cells []string) (places []int, found int) {
	names := make([]string, len(cells))
	for i, cell := range cells {
		names[i] = foldName(cell)
	}
	places = make([]int, len(columns))
	for i, wanted := range columns {
		if places[i] = slices.Index(names, wanted.folded); places[i] >= 0 {
			found++
		}
	}
	return places, found
}

// separatorLine is how a file tells Excel its separator.
var separatorLine = regexp.MustCompile(`^"?(?i:sep)=([^"\pL\pN])"?[,;\t ]*$`)

// findHeader reads up to the first row that has all the columns. That row also shows the
// separator, so neither is guessed from what the data looks like.
func findHeader(s *csvScanner, columns []column) (header, error) {
	separators := []string{",", ";", "\t"}
	if first, err := s.line(0); err == nil && separatorLine.MatchString(first) {
		separators = separatorLine.FindStringSubmatch(first)[1:]
		s.drop(1)
	}
	var nearest header
	var malformed error
	for row := 1; row <= maxTitleLines+1; row++ {
		if _, err := s.line(0); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return header{}, err
		}
		best, err := readHeader(s, separators, columns, row)
		if best.found == len(columns) {
			best.titled = nearest.cells != nil
			s.drop(best.lines)
			return best, errors.Join(err, best.checkNames())
		}
		if malformed == nil && nearest.found == 0 {
			malformed = err
		}
		if !best.isEmpty() && (nearest.cells == nil || best.beats(nearest)) {
			nearest = best
		}
		s.drop(1)
	}
	if malformed != nil && (nearest.found == 0 || nearest.line >= lineOf(malformed)) {
		return header{}, malformed
	}
	return header{}, nearest.missing(columns)
}

func lineOf(err error) int {
	if bad, ok := errors.AsType[*Error](err); ok {
		return bad.Line
	}
	return 0
}

// readHeader takes the next row for the header, with the separator that suits it best.
func readHeader(s *csvScanner, separators []string, columns []column, row int) (best header, failure error) {
	var rival string
	for _, separator := range separators {
		r, lines, err := s.peek(separator, row)
		if err != nil {
			if failure == nil {
				failure = err
			}
			continue
		}
		h := header{record: r, separator: separator, lines: lines}
		h.places, h.found = locateColumns(columns, r.cells)
		if h.found == len(columns) && best.found == h.found && min(len(h.cells), len(best.cells)) > 1 {
			rival = fmt.Sprintf("%q or %q", best.separator, separator)
		}
		if best.cells == nil || h.beats(best) {
			best = h
		}
	}
	switch {
	case rival != "":
		return best, errorAt(best.line, "the separator may be %s: name it in a first line such as sep=;", rival)
	case best.found > 0:
		return best, nil
	}
	return best, failure
}

func (h header) beats(other header) bool {
	return h.found > other.found || h.found == other.found && len(h.cells) > len(other.cells)
}

func (h header) checkNames() error {
	seen := map[string]int{}
	for i, cell := range h.cells {
		name := foldName(cell)
		if first, twice := seen[name]; twice && name != "" {
			return h.errorIn(i, cell, "column %s has the same name: rename one of the two", letters(first))
		}
		seen[name] = i
	}
	return nil
}

// missing explains why the row that comes nearest to a header is none.
func (h header) missing(columns []column) error {
	if h.cells == nil {
		return errorAt(1, "it is empty, or its first %d lines are: there is no header and no transaction", maxTitleLines+1)
	}
	var lacks []string
	for i, place := range h.places {
		if place < 0 {
			lacks = append(lacks, fmt.Sprintf("%.64q", columns[i].name))
		}
	}
	has := fmt.Sprintf("%.300s", fmt.Sprintf("%.64q", h.cells[:h.filled()]))
	if h.found > 0 {
		return errorAt(h.line, "row %d, the header, has no column %.300s, which the template uses: it has %s",
			h.row, strings.Join(lacks, " or "), has)
	}
	return errorAt(h.line, "no header with the template's columns %.300s is in the first %d lines: row %d has %s; "+
		"with a template, the file must be CSV that is separated by commas, semicolons or tabs",
		strings.Join(lacks, ", "), maxTitleLines+1, h.row, has)
}
