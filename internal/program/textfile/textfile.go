// Package textfile reads text files as people and their editors save them.
package textfile

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// Error reports bytes that are not text in a known encoding.
type Error struct {
	// Line counts from one.
	Line    int
	Message string
}

// Error implements the error interface.
func (e *Error) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Message) }

// NewReader gives the text of source as UTF-8 with "\n" line ends and no byte-order mark. The
// source may be UTF-8, UTF-16 or UTF-32. A legacy code page cannot be told from another, so
// it is not guessed: the text before the first bad byte is read, and then an [*Error].
func NewReader(source io.Reader) io.Reader { return &reader{source: bufio.NewReader(source)} }

// NewSheetReader is [NewReader] for what a spreadsheet saves, which is often not Unicode. A source
// that has no byte-order mark, and is not UTF-16 or UTF-32, is in the encoding named. If that is
// nil, it is UTF-8, or else Windows-1252 as long as it reads as Western text, and legacy is then
// called once.
func NewSheetReader(source io.Reader, named encoding.Encoding, legacy func()) io.Reader {
	r := &reader{source: bufio.NewReader(source), sheet: true, named: named}
	if named == nil {
		r.western = &western{chosen: legacy}
	}
	return r
}

// reader detects the encoding at the first Read, so that NewReader does no I/O.
type reader struct {
	source *bufio.Reader
	text   io.Reader

	sheet   bool
	named   encoding.Encoding
	western *western
}

func (r *reader) Read(buffer []byte) (int, error) {
	if r.text == nil {
		if err := r.open(); err != nil {
			return 0, err
		}
	}
	return r.text.Read(buffer)
}

func (r *reader) open() error {
	saved, err := detect(r.source)
	if err != nil {
		return err
	}
	start, _ := r.source.Peek(min(4, r.source.Buffered()))
	if r.sheet && (string(start) == "PK\x03\x04" || string(start) == "\xd0\xcf\x11\xe0") {
		return &Error{Line: 1, Message: "this is a workbook or an archive, not text: save the sheet as CSV"}
	}
	c := &cleaner{}
	switch {
	case saved != nil:
		c.decodedFrom = "UTF-16 or UTF-32"
	case r.named == nil, r.named == unicode.UTF8, bytes.HasPrefix(start, []byte(string(byteOrderMark))):
		c.western = r.western
		r.text = transform.NewReader(r.source, c)
		return nil
	default:
		saved, c.decodedFrom = r.named, "in the encoding that was named"
	}
	r.text = transform.NewReader(saved.NewDecoder().Reader(r.source), c)
	return nil
}

// detect gives nil for UTF-8. Without a mark it relies on the first character being ASCII,
// as the YAML specification does.
func detect(source *bufio.Reader) (encoding.Encoding, error) {
	start, err := source.Peek(4)
	if err != nil && err != io.EOF {
		return nil, err
	}
	has := func(prefix string) bool { return bytes.HasPrefix(start, []byte(prefix)) }
	switch {
	case len(start) < 2:
	case has("\xff\xfe\x00\x00"), len(start) == 4 && start[0] != 0 && string(start[1:]) == "\x00\x00\x00":
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), nil
	case has("\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), nil
	case has("\xff\xfe"), start[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), nil
	case has("\xfe\xff"), start[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), nil
	}
	return nil, nil //nolint:nilnil // UTF-8 needs no decoder.
}

const byteOrderMark = '\uFEFF'

// cleaner checks UTF-8, and evens out line ends.
type cleaner struct {
	transform.NopResetter
	// decodedFrom names the encoding if the text comes from a decoder, which marks what it cannot
	// read with the replacement character.
	decodedFrom string
	// western is set if the text may be Windows-1252.
	western *western

	breaks   int
	previous rune
}

func (c *cleaner) Transform(dst, src []byte, atEOF bool) (written, read int, err error) {
	for read < len(src) {
		if !atEOF && !utf8.FullRune(src[read:]) {
			return written, read, transform.ErrShortSrc
		}
		char, size, err := c.next(src[read:], atEOF)
		if err != nil {
			return written, read, err
		}
		if len(dst)-written < utf8.RuneLen(char) {
			return written, read, transform.ErrShortDst
		}
		switch {
		case char == '\n' && c.previous == '\r':
		case char == byteOrderMark && (c.previous == 0 || c.previous == '\n' || c.previous == '\r'):
			// Files that were joined keep their marks, each at the start of a line.
			char = 0
		case char == '\n' || char == '\r':
			dst[written] = '\n'
			written++
			c.breaks++
		default:
			written += utf8.EncodeRune(dst[written:], char)
		}
		c.previous = char
		read += size
	}
	return written, read, nil
}

func (c *cleaner) next(src []byte, atEOF bool) (char rune, size int, err error) {
	var message string
	if c.western == nil || src[0] < utf8.RuneSelf {
		char, size = utf8.DecodeRune(src)
	} else if char, size, message, err = c.western.next(c.previous, src, atEOF); err != nil {
		return 0, 0, err
	}
	if message == "" {
		message = c.fault(char, src[:size])
	}
	if message != "" {
		return 0, 0, &Error{Line: c.breaks + 1, Message: message}
	}
	return char, size, nil
}

func (c *cleaner) fault(char rune, raw []byte) string {
	switch {
	case char == 0:
		return "a zero byte: this is not a text file, or it mixes encodings; save it as UTF-8"
	case char != utf8.RuneError:
	case c.decodedFrom != "":
		return "a broken character: the file is not valid " + c.decodedFrom + ", or is cut short; save it as UTF-8"
	case len(raw) == 1:
		return fmt.Sprintf("the byte 0x%02X is not UTF-8: save the file as UTF-8", raw[0])
	}
	return ""
}
