package sqltext

import (
	"errors"
	"fmt"
	"strings"
)

// Dialect says whose rules for quotes and comments apply. Each is the server's default:
// standard_conforming_strings is on, and NO_BACKSLASH_ESCAPES and ANSI_QUOTES are off.
type Dialect string

// The values of [Dialect].
const (
	Postgres Dialect = "postgres"
	MySQL    Dialect = "mysql"
	SQLite   Dialect = "sqlite"
)

type kind int

const (
	// blank is white space or a comment.
	blank kind = iota
	// word is a keyword, a name or digits.
	word
	// quoted is a string or a name in quotes.
	quoted
	dollarQuoted
	// mark is one character of punctuation, or PostgreSQL's cast.
	mark
	parameter
)

type token struct {
	kind kind
	// text is in upper case for a word, and has no colon for a parameter.
	text       string
	start, end int
}

func (t token) is(texts ...string) bool {
	for _, text := range texts {
		if (t.kind == word || t.kind == mark) && t.text == text {
			return true
		}
	}
	return false
}

// tokens leaves out blanks. With an error it gives the tokens that came before.
func (d Dialect) tokens(sql string) ([]token, error) {
	var tokens []token
	for at := 0; at < len(sql); {
		kind, size, err := d.next(sql[at:])
		if err != nil {
			return tokens, err
		}
		t := token{kind: kind, text: sql[at : at+size], start: at, end: at + size}
		if kind == word {
			t.text = strings.ToUpper(t.text)
		}
		if kind != blank {
			tokens = append(tokens, t)
		}
		at += size
	}
	return tokens, nil
}

func (d Dialect) next(rest string) (kind, int, error) {
	switch c := rest[0]; {
	case strings.IndexByte(" \t\r\n\f\v", c) >= 0:
		return blank, 1, nil
	case d.startsLineComment(rest):
		return blank, d.lineLength(rest), nil
	case strings.HasPrefix(rest, "/*"):
		size, err := d.commentLength(rest)
		return blank, size, err
	case c == '\'', c == '"':
		return quote(rest, 0, c, d == MySQL)
	case c == '`' && d != Postgres:
		return quote(rest, 0, c, false)
	case c == '[' && d == SQLite:
		if end := strings.IndexByte(rest, ']'); end >= 0 {
			return quoted, end + 1, nil
		}
		return quoted, 0, errors.New("a [ is not closed")
	case d == Postgres && (strings.HasPrefix(rest, "E'") || strings.HasPrefix(rest, "e'")):
		return quote(rest, 1, '\'', true)
	case d == Postgres && c == '$':
		return dollarQuote(rest)
	case d == Postgres && strings.HasPrefix(rest, "::"):
		return mark, 2, nil
	case isLetter(c), isDigit(c):
		size := 1
		for size < len(rest) && (isLetter(rest[size]) || isDigit(rest[size]) || rest[size] == '$') {
			size++
		}
		return word, size, nil
	}
	return mark, 1, nil
}

func isLetter(c byte) bool { return c == '_' || c >= 0x80 || 'a' <= c|0x20 && c|0x20 <= 'z' }

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func (d Dialect) startsLineComment(rest string) bool {
	dashes := strings.HasPrefix(rest, "--")
	if d == MySQL {
		// Without a space after them, the dashes are two minus signs.
		return rest[0] == '#' || dashes && (len(rest) == 2 || rest[2] <= ' ')
	}
	return dashes
}

func (d Dialect) lineLength(rest string) int {
	ends := "\n"
	if d == Postgres {
		ends = "\r\n"
	}
	if end := strings.IndexAny(rest, ends); end >= 0 {
		return end
	}
	return len(rest)
}

func (d Dialect) commentLength(rest string) (int, error) {
	if d == MySQL && (strings.HasPrefix(rest, "/*!") || strings.HasPrefix(rest, "/*M!")) {
		return 0, errors.New("only the server knows whether a /*! comment runs: write its SQL plainly")
	}
	depth := 1
	for at := 2; at+1 < len(rest); at++ {
		switch pair := rest[at : at+2]; {
		case pair == "*/" && depth == 1:
			return at + 2, nil
		case pair == "*/":
			depth--
			at++
		case pair == "/*" && d == Postgres:
			depth++
			at++
		}
	}
	return 0, errors.New("a /* comment is not closed")
}

// quote measures a quoted text whose delimiter is at the index open.
func quote(rest string, open int, delimiter byte, backslashes bool) (kind, int, error) {
	for at := open + 1; at < len(rest); at++ {
		switch {
		case rest[at] == '\\' && backslashes:
			at++
		case rest[at] != delimiter:
		case at+1 < len(rest) && rest[at+1] == delimiter:
			at++
		default:
			return quoted, at + 1, nil
		}
	}
	return quoted, 0, fmt.Errorf("a %c quote is not closed", delimiter)
}

func dollarQuote(rest string) (kind, int, error) {
	end := 1
	for end < len(rest) && (isLetter(rest[end]) || end > 1 && isDigit(rest[end])) {
		end++
	}
	if end == len(rest) || rest[end] != '$' {
		return mark, 1, nil
	}
	tag := rest[:end+1]
	body := strings.Index(rest[len(tag):], tag)
	if body < 0 {
		return dollarQuoted, 0, fmt.Errorf("a %s quote is not closed", tag)
	}
	return dollarQuoted, body + 2*len(tag), nil
}

// OutsideDollarQuotes cuts SQL at PostgreSQL's dollar quotes, and passes the text between
// them through change.
func (d Dialect) OutsideDollarQuotes(sql string, change func(string) string) string {
	tokens, _ := d.tokens(sql) // Parse reports what is malformed.
	var changed strings.Builder
	at := 0
	for _, t := range tokens {
		if t.kind == dollarQuoted {
			changed.WriteString(change(sql[at:t.start]))
			changed.WriteString(t.text)
			at = t.end
		}
	}
	return changed.String() + change(sql[at:])
}
