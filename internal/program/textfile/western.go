package textfile

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/transform"
)

// western reads the bytes beyond ASCII of a file that is either UTF-8 or Windows-1252. The first
// of them decides, and the rest must agree.
type western struct {
	isUTF8, is1252 bool
	// chosen is called when the file turns out to be Windows-1252.
	chosen func()
}

// foreignRun is a number of bytes beyond ASCII that Western words do not have in a row, and
// that Cyrillic, Greek or Chinese ones do.
const foreignRun = 4

// next reads the character at the start of src. A fault says why the bytes cannot be read.
func (w *western) next(previous rune, src []byte, atEOF bool) (char rune, size int, fault string, err error) {
	char, size = utf8.DecodeRune(src)
	switch valid := size > 1; {
	case valid && w.is1252:
		return 0, 0, fmt.Sprintf("%q is in UTF-8, and earlier text is not: the file mixes encodings; "+
			"save it as UTF-8, or name its encoding with --encoding", char), nil
	case valid || w.isUTF8:
		w.isUTF8 = true
		return char, size, "", nil
	}
	const noBreakSpace = 0xA0
	run := 1
	for run < len(src) && run < foreignRun && src[run] >= utf8.RuneSelf && src[run] != noBreakSpace {
		run++
	}
	var following rune
	if run < len(src) {
		following = rune(src[run])
	} else if !atEOF {
		return 0, 0, "", transform.ErrShortSrc
	}
	char = charmap.Windows1252.DecodeByte(src[0])
	if !isWestern(previous, char, following, run) {
		return 0, 0, fmt.Sprintf("the byte 0x%02X is not UTF-8, and the text does not look like Windows-1252: "+
			"save the file as UTF-8, or name its encoding with --encoding", src[0]), nil
	}
	if !w.is1252 {
		w.is1252 = true
		w.chosen()
	}
	return char, 1, "", nil
}

// isWestern judges a character that starts a run of bytes beyond ASCII, by the characters around
// that run. Every byte means something in every code page, so only its place can give another away.
func isWestern(before, char, after rune, run int) bool {
	switch {
	case char == utf8.RuneError || unicode.IsControl(char) || char == 'ƒ' || run == foreignRun:
		return false
	case !unicode.IsLetter(char):
		inWord := (run == 1 || unicode.IsNumber(char)) && unicode.IsLetter(before) && unicode.IsLetter(after)
		return !inWord || strings.ContainsRune("’´–—…·°\u00a0\u00ad", char)
	case unicode.IsUpper(char) && (unicode.IsLower(before) || unicode.IsLetter(before) && unicode.IsLower(after)):
		return false
	}
	return run == 1 || unicode.IsLetter(before) || unicode.IsLetter(after)
}
