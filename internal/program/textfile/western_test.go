package textfile_test

import (
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/unicode"

	"github.com/syncpoint-go/syncpoint/internal/program/textfile"
)

func save(t *testing.T, as encoding.Encoding, text string) string {
	t.Helper()
	file, err := as.NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return file
}

func readSheet(file string, named encoding.Encoding) (text string, notes int, err error) {
	read, err := io.ReadAll(textfile.NewSheetReader(iotest.OneByteReader(strings.NewReader(file)), named, func() { notes++ }))
	return string(read), notes, err
}

func TestASheetMayBeWindows1252AndThatIsToldOnce(t *testing.T) {
	const want = "Zoë Müller,Conceição,d’Été à Århus,5\u00a0€,«\u00a0Œuvre\u00a0»,Hämäläinen,þýðing\nJosé"
	for as, wantNotes := range map[encoding.Encoding]int{
		charmap.Windows1252: 1,
		unicode.UTF8:        0,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM): 0,
	} {
		if got, notes, err := readSheet(save(t, as, want), nil); err != nil || got != want || notes != wantNotes {
			t.Errorf("%v: got %q, %d notes, %v", as, got, notes, err)
		}
	}
}

func TestAnotherCodePageIsRefusedUntilItIsNamed(t *testing.T) {
	for as, text := range map[encoding.Encoding]string{
		charmap.Windows1251: "a,Иван", charmap.Windows1250: "a,Wałęsa", charmap.Macintosh: "a,Müller", charmap.CodePage850: "a,Jäger",
		simplifiedchinese.GBK: "a,张三", japanese.ShiftJIS: "a,ヤマダ",
	} {
		file := save(t, as, text)
		if got, _, err := readSheet(file, nil); err == nil || !strings.Contains(err.Error(), "--encoding") {
			t.Errorf("%v: got %q, %v", as, got, err)
		}
		if got, _, err := readSheet(file, as); err != nil || got != text {
			t.Errorf("%v, named: got %q, %v", as, got, err)
		}
		if got, _, err := readSheet("\uFEFF"+text, as); err != nil || got != text {
			t.Errorf("%v, named for a file with a mark: got %q, %v", as, got, err)
		}
	}
}

func TestASheetThatMixesEncodingsOrIsNoTextIsRefused(t *testing.T) {
	for file, want := range map[string]string{
		"Zoë\nJos\xe9\n":     "line 2: the byte 0xE9 is not UTF-8",
		"\uFEFFa\nJos\xe9\n": "line 2: the byte 0xE9 is not UTF-8",
		"Jos\xe9\nZoë\n":     "line 2: 'ë' is in UTF-8, and earlier text is not",
		"PK\x03\x04\x14\x00": "line 1: this is a workbook",
	} {
		if _, _, err := readSheet(file, nil); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", file, err, want)
		}
	}
}
