// Package render writes results, timelines and tables for people, and JSON Lines for programs.
package render

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"

	"golang.org/x/term"
	"golang.org/x/text/width"
)

// Printer writes to one stream. It keeps the first failure to write, so that callers check once.
type Printer struct {
	out    io.Writer
	colour bool
	err    error
}

// NewPrinter makes a Printer, which uses colour only on a terminal, and never with NO_COLOR set.
func NewPrinter(out io.Writer) *Printer {
	return &Printer{out: out, colour: takesCodes(out) && os.Getenv("NO_COLOR") == ""}
}

// IsTerminal reports whether a reader or writer is a terminal.
func IsTerminal(stream any) bool {
	file, isFile := stream.(*os.File)
	return isFile && term.IsTerminal(int(file.Fd()))
}

func takesCodes(out io.Writer) bool { return IsTerminal(out) && os.Getenv("TERM") != "dumb" }

// Terminal reports whether the Printer writes to a terminal.
func (p *Printer) Terminal() bool { return IsTerminal(p.out) }

// Err gives the first failure to write.
func (p *Printer) Err() error { return p.err }

// Linef writes one line as it is given: users' text must go through [Escape] or [ID] first.
func (p *Printer) Linef(format string, args ...any) {
	if p.err == nil {
		_, p.err = io.WriteString(p.out, strings.TrimRight(fmt.Sprintf(format, args...), " ")+"\n")
	}
}

// JSON writes the value on one line.
func (p *Printer) JSON(value any) {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		p.err = err
		return
	}
	// JSON lets C1 controls and direction overrides pass. They can be only in strings, where
	// an escape means the same.
	var safe strings.Builder
	for _, c := range strings.TrimSuffix(encoded.String(), "\n") {
		if unicode.IsGraphic(c) {
			safe.WriteRune(c)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, c) {
			fmt.Fprintf(&safe, `\u%04x`, unit)
		}
	}
	p.Linef("%s", safe.String())
}

// Style is a terminal's code for a colour or weight.
type Style string

// The styles.
const (
	Plain  Style = ""
	Bold   Style = "1"
	Faint  Style = "2"
	Red    Style = "31"
	Green  Style = "32"
	Yellow Style = "33"
	Cyan   Style = "36"
)

// Paint gives the text in a style, if the stream takes styles.
func (p *Printer) Paint(style Style, text string) string {
	if !p.colour || style == Plain || text == "" {
		return text
	}
	return "\x1b[" + string(style) + "m" + text + "\x1b[0m"
}

// Escape spells out the characters with which a text could steer a terminal or forge a line.
// Pipes get the same, as what goes into them often ends on a terminal.
func Escape(text string) string {
	var safe strings.Builder
	for _, c := range text {
		if unicode.IsGraphic(c) {
			safe.WriteRune(c)
		} else {
			safe.WriteString(strings.Trim(strconv.QuoteRuneToASCII(c), "'"))
		}
	}
	return safe.String()
}

// ID gives an id as it is, or in quotes where it could be taken for another.
func ID(id string) string {
	if id == Escape(id) && id == strings.TrimSpace(id) && !strings.HasPrefix(id, `"`) {
		return id
	}
	return strconv.QuoteToGraphic(id)
}

// columns gives the cells that a text takes on a terminal.
func columns(text string) int {
	count := 0
	for _, c := range text {
		switch kind := width.LookupRune(c).Kind(); {
		case unicode.Is(unicode.Mn, c):
		case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
			count += 2
		default:
			count++
		}
	}
	return count
}

func pad(text string, to int) string { return text + strings.Repeat(" ", max(0, to-columns(text))) }
