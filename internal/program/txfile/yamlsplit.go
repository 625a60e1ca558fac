package txfile

import (
	"bufio"
	"bytes"
	"errors"
	"io"
)

// piece is a document, or one item of a document that is a block list. The YAML library
// reads a document whole, so it gets a piece at a time.
type piece struct {
	text []byte
	line int
	// indent is the column of a list item's dash, and notItem for a document.
	indent int
}

const notItem = -1

// splitter cuts YAML at lines that can mean only one thing: a document marker, or a dash in
// the column of the top-level list. A cut inside quotes or brackets, where the specification
// forbids such a line, leaves them open and so gives an error.
type splitter struct {
	parser yamlParser
	piece  piece
	yield  func(*node, error) bool
}

func yamlRows(text *bufio.Reader, firstLine int, yield func(*node, error) bool) {
	s := splitter{yield: yield}
	var line []byte
	for number := firstLine; ; number++ {
		var err error
		line, err = readLine(text, line[:0])
		atEnd := errors.Is(err, io.EOF)
		if err != nil && !atEnd {
			yield(nil, err)
			return
		}
		if !s.take(line, number) {
			return
		}
		if atEnd {
			s.flush()
			return
		}
	}
}

// readLine gives up on a line once it is too long to be part of a row.
func readLine(text *bufio.Reader, line []byte) ([]byte, error) {
	for len(line) <= MaxRowBytes {
		part, err := text.ReadSlice('\n')
		line = append(line, part...)
		if !errors.Is(err, bufio.ErrBufferFull) {
			return line, err
		}
	}
	return line, nil
}

// take reports whether to go on.
func (s *splitter) take(line []byte, number int) bool {
	marker := startsWithWord(line, "---") || startsWithWord(line, "...")
	content := bytes.TrimLeft(line, " ")
	indent := len(line) - len(content)
	if !startsWithWord(content, "-") {
		indent = notItem
	}
	if (marker || indent != notItem && indent == s.piece.indent) && !s.flush() {
		return false
	}
	if marker {
		s.parser.anchors = anchors{}
		content = line[len("---"):]
	}
	if len(s.piece.text) == 0 {
		content = bytes.TrimSpace(content)
		if (len(content) == 0 || content[0] == '#' || startsWithWord(line, "%YAML")) && len(line) <= MaxRowBytes {
			return true
		}
		s.piece.line, s.piece.indent = number, indent
	}
	if s.piece.text = append(s.piece.text, line...); len(s.piece.text) > MaxRowBytes {
		err := tooLarge(s.piece.line)
		if s.piece.indent == notItem {
			err.Message += `; in a long YAML list, start each transaction with "- "`
		}
		s.yield(nil, err)
		return false
	}
	return true
}

func startsWithWord(line []byte, word string) bool {
	rest, found := bytes.CutPrefix(line, []byte(word))
	return found && (len(rest) == 0 || rest[0] == ' ' || rest[0] == '\t' || rest[0] == '\n')
}

// flush gives the rows of the piece, and reports whether to go on.
func (s *splitter) flush() bool {
	if len(s.piece.text) == 0 {
		return true
	}
	rows, err := s.parser.parse(s.piece)
	s.piece.text = s.piece.text[:0]
	if err != nil {
		s.yield(nil, err)
		return false
	}
	for _, row := range rows {
		if !s.yield(row, nil) {
			return false
		}
	}
	return true
}
