package textfile_test

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/syncpoint-go/syncpoint/internal/program/textfile"
)

func TestEveryEncodingAndLineEndGivesTheSameText(t *testing.T) {
	want := strings.Repeat("id: Zoë 😀\n\nnext\n", 1000)
	for name, saved := range map[string]encoding.Encoding{
		"UTF-8":             unicode.UTF8,
		"UTF-8 with mark":   unicode.UTF8BOM,
		"UTF-16LE":          unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE":          unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-16LE and mark": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE and mark": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-32LE and mark": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE":          utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
	} {
		for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
			file, err := saved.NewEncoder().String(strings.ReplaceAll(want, "\n", lineEnd))
			if err != nil {
				t.Fatal(err)
			}
			for _, source := range []io.Reader{strings.NewReader(file), iotest.OneByteReader(strings.NewReader(file))} {
				if got, err := io.ReadAll(textfile.NewReader(source)); err != nil || string(got) != want {
					t.Errorf("%s, %q: got %.40q, %v", name, lineEnd, got, err)
				}
			}
		}
	}
}

func TestShortAndJoinedFiles(t *testing.T) {
	for file, want := range map[string]string{
		"": "", "a": "a", "\uFEFF": "", "\uFEFFa\r\n\uFEFFb": "a\nb", "a\uFEFF\uFFFD": "a\uFEFF\uFFFD",
	} {
		if got, err := io.ReadAll(textfile.NewReader(strings.NewReader(file))); err != nil || string(got) != want {
			t.Errorf("%q: got %q, %v", file, got, err)
		}
	}
}

func TestBadBytesAreReportedWithTheirLine(t *testing.T) {
	for file, want := range map[string]string{
		"one\r\ntwo\rZo\xeb\n":             "line 3: the byte 0xEB is not UTF-8",
		"cut \xc3":                         "line 1: the byte 0xC3",
		"text\n\x00":                       "line 2: a zero byte",
		"\xff\xfea\x00\n\x00\x00\xd8a\x00": "line 2: a broken character",
	} {
		_, err := io.ReadAll(textfile.NewReader(strings.NewReader(file)))
		if _, ok := errors.AsType[*textfile.Error](err); !ok || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", file, err, want)
		}
	}
}
