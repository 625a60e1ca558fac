package txfile

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// maxColumns is the width of a sheet in Excel and LibreOffice.
const maxColumns = 16_384

// record is one row of a CSV file.
type record struct {
	cells []string
	// line is where it starts, and row its number in a spreadsheet, where a cell's line breaks do not count.
	line, row int
}

func (r record) isEmpty() bool { return r.filled() == 0 }

// filled counts the cells up to the last one that has something in it.
func (r record) filled() int {
	count := len(r.cells)
	for count > 0 && strings.TrimSpace(r.cells[count-1]) == "" {
		count--
	}
	return count
}

// csvScanner cuts text into records. Package encoding/csv would read a record whole before its
// size could be refused, and cannot try a line with several separators.
type csvScanner struct {
	text *bufio.Reader
	// held has the lines that were read and not yet dropped. Dropped counts those before them.
	held    []string
	dropped int
	// err is the first failure to read, or io.EOF.
	err error
}

// line gives a held line, and reads it if need be.
func (s *csvScanner) line(index int) (string, error) {
	for index >= len(s.held) {
		if s.err != nil {
			return "", s.err
		}
		var line []byte
		if line, s.err = readLine(s.text, nil); len(line) > MaxRowBytes {
			s.err = errorAt(s.dropped+len(s.held)+1, "this line is too long: the limit for a row is %d MiB", MaxRowBytes>>20)
		} else if s.err == nil || errors.Is(s.err, io.EOF) && len(line) > 0 {
			s.held = append(s.held, strings.TrimSuffix(string(line), "\n"))
		}
	}
	return s.held[index], nil
}

func (s *csvScanner) drop(lines int) {
	clear(s.held[:lines])
	s.held, s.dropped = s.held[lines:], s.dropped+lines
}

// peek gives the next record, which is the row of that number, and the lines that it takes.
func (s *csvScanner) peek(separator string, row int) (r record, lines int, err error) {
	c := cursor{scanner: s, separator: separator, record: record{line: s.dropped + 1, row: row}}
	if err := c.nextLine(); err != nil {
		return record{}, 0, err
	}
	for more := true; more; c.rest, more = strings.CutPrefix(c.rest, separator) {
		if len(c.cells) == maxColumns {
			return record{}, 0, errorAt(c.line, "row %d has more than the limit of %d columns", row, maxColumns)
		}
		cell, err := c.cell()
		if err != nil {
			return record{}, 0, err
		}
		c.cells = append(c.cells, cell)
	}
	return c.record, c.lines, nil
}

// cursor is a place in the record that is being read.
type cursor struct {
	record
	scanner   *csvScanner
	separator string
	// rest is what remains of the latest line.
	rest         string
	lines, bytes int
}

func (c *cursor) nextLine() (err error) {
	c.rest, err = c.scanner.line(c.lines)
	c.lines, c.bytes = c.lines+1, c.bytes+len(c.rest)+1
	return err
}

func (c *cursor) skipSpace() {
	c.rest = strings.TrimLeftFunc(c.rest, func(char rune) bool { return unicode.IsSpace(char) && string(char) != c.separator })
}

// cell reads up to the next separator. Only quotes keep the spaces at a cell's ends.
func (c *cursor) cell() (string, error) {
	c.skipSpace()
	var quoted bool
	if c.rest, quoted = strings.CutPrefix(c.rest, `"`); !quoted {
		cell, _, _ := strings.Cut(c.rest, c.separator)
		c.rest = c.rest[len(cell):]
		return strings.TrimSpace(cell), nil
	}
	var cell strings.Builder
	for {
		part, rest, closed := strings.Cut(c.rest, `"`)
		cell.WriteString(part)
		if !closed {
			cell.WriteByte('\n')
			if err := c.nextQuotedLine(); err != nil {
				return "", err
			}
		} else if c.rest, quoted = strings.CutPrefix(rest, `"`); quoted {
			cell.WriteByte('"')
		} else {
			break
		}
	}
	c.skipSpace()
	if c.rest != "" && !strings.HasPrefix(c.rest, c.separator) {
		return "", c.errorIn(len(c.cells), "", `%.20q follows the closing quote: write a quote within a cell twice, as ""`, c.rest)
	}
	return cell.String(), nil
}

func (c *cursor) nextQuotedLine() error {
	err := c.nextLine()
	switch {
	case errors.Is(err, io.EOF):
		return c.errorIn(len(c.cells), "", "the quote that opens this cell is never closed")
	case c.bytes > MaxRowBytes:
		return c.errorIn(len(c.cells), "",
			"the row passes the limit of %d MiB, perhaps because the quote that opens this cell is never closed", MaxRowBytes>>20)
	}
	return err
}

// errorIn reports a fault in a cell, by its place in a spreadsheet and by its column's name if it has one.
func (r record) errorIn(index int, name, format string, args ...any) *Error {
	column := fmt.Sprintf("row %d, column %s", r.row, letters(index))
	if name != "" {
		column += fmt.Sprintf(" (%.64q)", name)
	}
	return errorAt(r.line, "%s: %s", column, fmt.Sprintf(format, args...))
}

// letters names a column as a spreadsheet does: A to Z, then AA.
func letters(index int) string {
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	last := string(alphabet[index%len(alphabet)])
	if index < len(alphabet) {
		return last
	}
	return letters(index/len(alphabet)-1) + last
}

// evenOut gives the same spelling to texts that look the same in a sheet, so that an id or a name does not
// depend on where it was typed or copied from. Text without combining accents is not normalized, since
// normalizing would replace some letters of Japanese names.
func evenOut(cell string) string {
	if strings.ContainsFunc(cell, func(c rune) bool { return c > unicode.MaxLatin1 && unicode.In(c, unicode.Mark, unicode.Hangul) }) {
		cell = norm.NFC.String(cell)
	}
	return strings.ReplaceAll(cell, "\u00a0", " ")
}
