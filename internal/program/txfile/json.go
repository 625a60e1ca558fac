package txfile

import (
	"bufio"
	"errors"
	"io"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/syncpoint-go/syncpoint/internal/program/yamltext"
)

// jsonParser reads JSON from a stream. Package encoding/json would read a row whole before its
// size could be refused, lets duplicate keys pass, and knows no lines.
type jsonParser struct {
	text *bufio.Reader
	line int
	// rowLine is where the present row starts, and zero between rows. Used counts its bytes.
	rowLine, used int
	// err is the first failure to read, after which peek gives end.
	err error
}

// end cannot be mistaken for text, which has no zero bytes.
const end = 0

// The short escapes of a JSON string, and what each stands for.
const (
	escapes   = `"\/bfnrt`
	unescaped = "\"\\/\b\f\n\r\t"
)

// rows gives each top-level object, and each element of a top-level array. It reports whether
// the text goes on as YAML, whose documents may be written in JSON.
func (p *jsonParser) rows(yield func(*node, error) bool) (yamlFollows bool) {
	errStopped := errors.New("stopped")
	row := func() error {
		p.skipSpace()
		p.rowLine, p.used = p.line, 0
		tree, err := p.value(0)
		p.rowLine = 0
		if err == nil && !yield(tree, nil) {
			return errStopped
		}
		return err
	}
	for {
		var err error
		switch p.skipSpace() {
		case '[':
			err = p.members(']', row)
		case '{':
			err = row()
		case end:
			if err = p.err; errors.Is(err, io.EOF) {
				return false
			}
		default:
			if marker, _ := p.text.Peek(3); string(marker) == "---" {
				return true
			}
			err = p.unexpected("'{' to start a transaction")
		}
		if err != nil {
			if !errors.Is(err, errStopped) {
				yield(nil, err)
			}
			return false
		}
	}
}

func (p *jsonParser) peek() byte {
	if p.err == nil && p.rowLine != 0 && p.used >= MaxRowBytes {
		p.err = tooLarge(p.rowLine)
	}
	if p.err != nil {
		return end
	}
	var next []byte
	if next, p.err = p.text.Peek(1); p.err != nil {
		return end
	}
	return next[0]
}

// take consumes the byte that peek gave.
func (p *jsonParser) take() byte {
	c, _ := p.text.ReadByte()
	p.used++
	if c == '\n' {
		p.line++
	}
	return c
}

func (p *jsonParser) skipSpace() byte {
	for {
		if c := p.peek(); c != ' ' && c != '\n' && c != '\t' {
			return c
		}
		p.take()
	}
}

func (p *jsonParser) malformed(format string, args ...any) *Error {
	err := errorAt(p.line, "malformed JSON: "+format, args...)
	if p.rowLine != 0 && p.rowLine != p.line {
		err.Message += " (in the transaction that starts on line " + strconv.Itoa(p.rowLine) + ")"
	}
	return err
}

func (p *jsonParser) unexpected(want string) error {
	switch c := p.peek(); {
	case errors.Is(p.err, io.EOF) && p.rowLine != 0:
		return errorAt(p.rowLine, "malformed JSON: the text ends inside the transaction that starts here: expected %s", want)
	case errors.Is(p.err, io.EOF):
		return p.malformed("the text ends too early: expected %s", want)
	case p.err != nil:
		return p.err
	case c == '/' || c == '#':
		return p.malformed("expected %s, found %q: JSON has no comments, but YAML has", want, c)
	}
	found, _, _ := p.text.ReadRune()
	return p.malformed("expected %s, found %q", want, found)
}

// members reads from an opening bracket to the closing one.
func (p *jsonParser) members(closing byte, member func() error) error {
	p.take()
	for first := true; p.skipSpace() != closing; first = false {
		if !first {
			if p.peek() != ',' {
				return p.unexpected("',' or '" + string(closing) + "'")
			}
			commaLine := p.line
			p.take()
			if p.skipSpace() == closing {
				return errorAt(commaLine, "malformed JSON: a trailing comma before %q", closing)
			}
		}
		if err := member(); err != nil {
			return err
		}
	}
	p.take()
	return nil
}

func (p *jsonParser) value(depth int) (*node, error) {
	if depth > maxDepth {
		return nil, tooDeep(p.line)
	}
	switch p.skipSpace() {
	case '"':
		return p.quoted()
	case '{':
		return p.object(depth)
	case '[':
		n := &node{kind: list, line: p.line}
		return n, p.members(']', func() error {
			value, err := p.value(depth + 1)
			if err != nil {
				return err
			}
			return n.add(nil, value)
		})
	}
	return p.word()
}

func (p *jsonParser) object(depth int) (*node, error) {
	n, seen := &node{kind: object, line: p.line}, yamltext.KeyLines{}
	return n, p.members('}', func() error {
		if p.skipSpace() != '"' {
			return p.unexpected("a key in double quotes")
		}
		key, err := p.quoted()
		if err != nil {
			return err
		}
		if err := addKey(seen, key); err != nil {
			return err
		}
		if p.skipSpace() != ':' {
			return p.unexpected("':' after the key")
		}
		p.take()
		value, err := p.value(depth + 1)
		if err != nil {
			return err
		}
		return n.add(key, value)
	})
}

func (p *jsonParser) word() (*node, error) {
	var word []byte
	for c := p.peek(); isLetter(c) || strings.IndexByte("0123456789+-._", c) >= 0; c = p.peek() {
		word = append(word, p.take())
	}
	n := &node{line: p.line, text: string(word)}
	switch {
	case n.text == "" || p.err != nil:
		return nil, p.unexpected("a value")
	case n.text == "null":
	case n.text == "true" || n.text == "false":
		n.kind = boolean
	case jsonNumber.MatchString(n.text):
		n.kind = number
	default:
		return nil, p.malformed("%.40s is not a number, true, false or null: text needs double quotes", n.text)
	}
	return n, nil
}

func (p *jsonParser) quoted() (*node, error) {
	p.take()
	var value []byte
	for {
		switch c := p.peek(); {
		case c == '"':
			p.take()
			return &node{kind: text, line: p.line, text: string(value)}, nil
		case c == '\\':
			char, err := p.escape()
			if err != nil {
				return nil, err
			}
			value = utf8.AppendRune(value, char)
		case c < ' ':
			return nil, p.unexpected("a closing quote")
		default:
			value = append(value, p.take())
		}
	}
}

func (p *jsonParser) escape() (rune, error) {
	char, err := p.escapedUnit()
	if err != nil || !utf16.IsSurrogate(char) {
		return char, err
	}
	var second rune
	if p.peek() == '\\' {
		if second, err = p.escapedUnit(); err != nil {
			return 0, err
		}
	}
	// The usual replacement character would turn two different ids into one.
	if whole := utf16.DecodeRune(char, second); whole != utf8.RuneError {
		return whole, nil
	}
	return 0, p.malformed(`\u%04x is half of a surrogate pair`, char)
}

func (p *jsonParser) escapedUnit() (rune, error) {
	p.take()
	if short := strings.IndexByte(escapes, p.peek()); short >= 0 {
		p.take()
		return rune(unescaped[short]), nil
	}
	if p.peek() != 'u' {
		return 0, p.unexpected(`an escape such as \\ or \n after the backslash`)
	}
	p.take()
	var unit rune
	for range 4 {
		digit, err := strconv.ParseUint(string(p.peek()), 16, 4)
		if err != nil {
			return 0, p.unexpected(`four hexadecimal digits after \u`)
		}
		p.take()
		unit = unit<<4 | rune(digit)
	}
	return unit, nil
}
