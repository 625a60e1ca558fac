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

// reader detects the encoding at the first Read, so that NewReader does no I/O.
type reader struct {
	source *bufio.Reader
	text   io.Reader
}

func (r *reader) Read(buffer []byte) (int, error) {
	if r.text == nil {
		wide, err := detect(r.source)
		if err != nil {
			return 0, err
		}
		var decoded io.Reader = r.source
		if wide != nil {
			decoded = wide.NewDecoder().Reader(decoded)
		}
		r.text = transform.NewReader(decoded, &cleaner{decoded: wide != nil})
	}
	return r.text.Read(buffer)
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
	// decoded says that the text comes from a decoder, which marks what it cannot read with
	// the replacement character.
	decoded bool

	breaks   int
	previous rune
}

func (c *cleaner) Transform(dst, src []byte, atEOF bool) (written, read int, err error) {
	for read < len(src) {
		if !atEOF && !utf8.FullRune(src[read:]) {
			return written, read, transform.ErrShortSrc
		}
		char, size := utf8.DecodeRune(src[read:])
		if message := c.fault(char, src[read:read+size]); message != "" {
			return written, read, &Error{Line: c.breaks + 1, Message: message}
		}
		if len(dst)-written < size {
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
			written += copy(dst[written:], src[read:read+size])
		}
		c.previous = char
		read += size
	}
	return written, read, nil
}

func (c *cleaner) fault(char rune, raw []byte) string {
	switch {
	case char == 0:
		return "a zero byte: this is not a text file, or it mixes encodings; save it as UTF-8"
	case char != utf8.RuneError:
	case c.decoded:
		return "a broken character: the file is not valid UTF-16 or UTF-32, or is cut short; save it as UTF-8"
	case len(raw) == 1:
		return fmt.Sprintf("the byte 0x%02X is not UTF-8: save the file as UTF-8", raw[0])
	}
	return ""
}
