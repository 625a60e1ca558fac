package txfile

import (
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/syncpoint-go/syncpoint/protocol"
)

const payment = `
id: {$column: id}
branches: [{agent: a, op: x, args: [{$column: Payee Name}, {$column: amount, type: number}]}]`

func tableWith(t testing.TB, template string) Table {
	t.Helper()
	read, err := ReadTemplate("t", strings.NewReader(template))
	if err != nil {
		t.Fatal(err)
	}
	return Table{Template: read}
}

// readTable gives each row as its id and its first arguments, up to the first error.
func readTable(table Table, file string) (rows []string, err error) {
	for row, err := range table.Rows("f", strings.NewReader(file)) {
		if err != nil {
			return rows, err
		}
		rows = append(rows, row.ID+string(row.Branches[0].Args))
	}
	return rows, nil
}

func refused(t *testing.T, input string, err error, want string) {
	t.Helper()
	if !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), want) {
		t.Errorf("%.80q: got %v, want %s", input, err, want)
	}
}

func TestHoweverASheetIsSavedItGivesTheSameRows(t *testing.T) {
	const head, body = "id,payee name,amount\n", "007,Zoë Lee,0.10\nq,\"two\n\"\"lines\"\"\",-12345678901234567890123\n"
	const clean = head + body
	want := []string{`007["Zoë Lee",0.10]`, `q["two\n\"lines\"",-12345678901234567890123]`}
	tabs := strings.ReplaceAll(clean, ",", "\t")
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(tabs)
	if err != nil {
		t.Fatal(err)
	}
	padded := strings.NewReplacer("0.10\n", "0.10,,\n", "123\n", "123,,\n").Replace(body)
	for name, file := range map[string]string{
		"clean":             clean,
		"semicolons":        strings.ReplaceAll(clean, ",", ";"),
		"decimal comma":     strings.NewReplacer(",", ";", ".", ",").Replace(clean),
		"tabs":              tabs,
		"UTF-16":            wide,
		"Windows-1252":      strings.ReplaceAll(clean, "ë", "\xeb"),
		"mark and CRLF":     "\uFEFF" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":                strings.ReplaceAll(clean, "\n", "\r"),
		"no last line end":  strings.TrimSpace(clean),
		"sep line":          "sep=|\n" + strings.ReplaceAll(clean, ",", "|"),
		"sep line with tab": "sep=\t\n" + tabs,
		"title":             "\"May; pay\nroll\",,\n\"Draft\" 2\namount,3\n,,\n" + clean,
		"empty rows":        "\n" + head + "\n , ,\n" + body + ",,\n,,,,\n  \n",
		"empty columns":     "id,payee name,amount,,\n" + padded,
		"padded rows":       head + padded,
		"padded header":     "id,payee name,amount,,\n" + body,
		"other names":       " ID ,\"Payee\nName\",AMOUNT\n" + body,
		"spaces":            strings.ReplaceAll(clean, ",", " , "),
		"separate accents":  strings.ReplaceAll(clean, "ë ", "e\u0308\u00a0"),
		"more columns": ",amount,note,id,payee name\n1,0.10,5\" disk,007,Zoë Lee\n" +
			"2,-12345678901234567890123,,q,\"two\n\"\"lines\"\"\"",
	} {
		if got, err := readTable(tableWith(t, payment), file); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestAFaultInASheetNamesItsPlaceAndCause(t *testing.T) {
	const head = "id,payee name,amount\n"
	for file, want := range map[string]string{
		"":                                       "f, line 1: it is empty",
		head + ",,\n":                            "f, line 1: it is empty below the header",
		"Pay\nid,payee,amount\np,A,1":            `line 2: row 2, the header, has no column "Payee Name"`,
		"p,A,1\n":                                "no header with the template's columns",
		"\"id,payee name,amount\n":               "row 1, column A: the quote that opens this cell is never closed",
		strings.Repeat("x\n", 101) + head:        "in the first 101 lines",
		"id,payee name,amount, Amount\n":         `row 1, column D ("Amount"): column C has the same name`,
		head + "p,\"A\nB\",1\nq,B,\"1,234\"":     `f, line 4: row 3, column C ("amount"): "1,234" is ambiguous`,
		head + "p,A,1,234\n":                     `row 2, column D: "234" is beyond the header's last column`,
		head + "p,A\n":                           `row 2, column C ("amount"): the row ends before this column`,
		head + "p,A,\n":                          "the cell is empty, and the template needs a number",
		head + ",A,1\n":                          `column A ("id"): the cell is empty, and the template takes the id from it`,
		head + "p,#N/A,1\n":                      "#N/A is a formula's error",
		head + "p,\"A\" B,1\n":                   `row 2, column B: "B,1" follows the closing quote`,
		head + "p,\"A,1\nq,B,2\n":                "line 2: row 2, column B: the quote that opens this cell is never closed",
		head + "p,A,1\n" + head:                  "row 3 names the columns, as row 1 does",
		head + "p,A,1\nq,B,2\nTotal,,3\n":        "row 4 looks like a total",
		head + "p,A,1\nq,B,2\nSum:,all,3\n":      "row 4 looks like a total",
		head + "p,A,1\nq,B,2\n,,3\n":             "row 4 looks like a total",
		"```\n" + head + "p,A,1\n```\n":          "line 4: this is a Markdown code fence",
		head + strings.Repeat("p", 201) + ",A,1": "id has 201 bytes",
		"id,amount,payee name\np,1,234,\n":       "row 2, column D: the row has 4 cells and the header 3",
		"id,amount,payee name\np,1,A\nq,2,5,\n":  "row 3, column D: the row has 4 cells and the header 3",
		head + strings.Repeat(",", maxColumns):   "more than the limit of 16384 columns",
	} {
		_, err := readTable(tableWith(t, payment), file)
		refused(t, file, err, want)
	}
}

func TestAPayeeCalledTotalAndAnAmountThatEqualsTheSumAreRows(t *testing.T) {
	rows, err := readTable(tableWith(t, payment), "payee name,id,amount\nA,p,1\nB,q,2\nC,r,3\nTotal,s,4\n")
	if err != nil || len(rows) != 4 {
		t.Errorf("got %q, %v", rows, err)
	}
}

func TestANumberIsReadOnlyIfItHasOneMeaning(t *testing.T) {
	for _, c := range []struct {
		separator string
		decimal   Decimal
		read      map[string]string
		refused   map[string]string
	}{
		{",", "", map[string]string{
			"0": "0", "-0.50": "-0.50", "+5": "5", ".5": "0.5", "1.234": "1.234", "1,234.50": "1234.50", "1,234,567": "1234567",
			"1'234.5": "1234.5", "1.2345E+03": "1234.5", "1.5e6": "1500000", "25E-4": "0.0025",
		}, map[string]string{
			"1,234": "ambiguous", "12,5": "ambiguous", "007": "leading zeros", "1.23457E+15": "lost digits", "1,23,4": "not a number",
			"(5)": "not a number", "5-": "not a number", "$5": "not a number",
			"NaN": "not a number", "0x1F": "not a number", "-": "not a number",
			`1,"x":2`: "not a number",
		}},
		{";", "", map[string]string{"12,50": "12.50", "12.50": "12.50", "0,125": "0.125", "1.234,5": "1234.5", "1 234,567": "1234.567"},
			map[string]string{"1.234": "ambiguous", "1,234": "ambiguous"}},
		{";", DecimalComma, map[string]string{"1.234": "1234", "1,234": "1.234"}, map[string]string{"12.50": "decimal comma"}},
		{",", DecimalPoint, map[string]string{"1.234": "1.234", "1,234": "1234"}, map[string]string{"12,50": "decimal point"}},
	} {
		for cell, want := range c.read {
			if got, err := numberIn(cell, c.decimal, c.separator); err != nil || got != want {
				t.Errorf("%q with %q and %q: got %q, %v", cell, c.separator, c.decimal, got, err)
			}
		}
		for cell, want := range c.refused {
			if got, err := numberIn(cell, c.decimal, c.separator); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%q with %q and %q: got %q, %v", cell, c.separator, c.decimal, got, err)
			}
		}
	}
}

func TestACellGoesAnywhereAndStaysText(t *testing.T) {
	table := tableWith(t, `{"id": {"$column": "n", "type": "number"}, "commit_id": {"$column": "text"}, "timeout": {"$column": "wait"},
		"steps": [{"name": "hold", "agent": {"$column": "agent"}, "op": "x", "retry": {"tries": {"$column": "n", "type": "number"}}},
			{"agent": "a", "op": "x", "args": {"deep": [{"er": {"$column": "text"}}], `+
		`"held": {"$from": "hold.id"}, "n": {"$column": "n"}}}],
		"publish": [{"subject": {"$column": "agent"}, "data": {"$column": "text"}, "header": {"Why": {"$column": "text"}}}]}`)
	const cell, quoted = `{"$from": "nobody"}`, `"{\"$from\": \"nobody\"}"`
	var got []string
	for row, err := range table.Rows("f", strings.NewReader("n;text;wait;agent\n7;"+cell+";5s;bank\n8;x;soon;bank\n9;x;1s;bank")) {
		if row.Number == 2 {
			refused(t, "soon", err, `row 3, column C ("wait"): timeout: "soon" is not a duration`)
			continue
		}
		if err != nil {
			t.Fatal(err)
		}
		message := row.Publish[0]
		got = append(got, fmt.Sprintf("%s %s %s %s %d %s %s %s %s",
			row.ID, row.CommitID, row.Timeout, row.Steps[0].Agent, row.Steps[0].Retry.Tries,
			row.Steps[1].Args, message.Subject, message.Data, message.Header["Why"]))
	}
	want := fmt.Sprintf(`7 %s 5s bank 7 {"deep":[{"er":%s}],"held":{"$from":"hold.id"},"n":"7"} bank %[2]s %[1]s`, cell, quoted)
	if len(got) != 2 || got[0] != want {
		t.Errorf("got %s\nwant %s", got, want)
	}
}

func TestAFaultInATemplateIsFoundWithoutRows(t *testing.T) {
	args := func(value string) string { return "branches:\n- {agent: a, op: x, args: " + value + "}" }
	for template, want := range map[string]string{
		"":                                    "it is empty",
		yamlWork:                              "this has none",
		payment + "\n---" + payment:           "a second transaction",
		payment + "\nbranchs: []":             `t, line 4: unknown field "branchs"`,
		"id: pay\n" + args("{$column: a}"):    `every row would have the id "pay"`,
		args("{$from: {$column: a}}"):         "t, line 2: $from cannot take a cell",
		args("{$column: a, type: money}"):     "must be text or number",
		args("{$column: a, default: 1}"):      `unknown field "default"`,
		args("{$column: [a]}"):                "must be the name of a column",
		args("{$Column: a}"):                  `unknown key "$Column"`,
		args(`"pay-{$column: a}"`):            "stands for a whole value",
		args("{{$column: a}: 1}"):             "a key must be text",
		args("{$column: a}") + "\ntimeout: 5": "not a duration",
	} {
		_, err := ReadTemplate("t", strings.NewReader(template))
		refused(t, template, err, want)
	}
}

func TestCSVWithoutATemplateIsToldSo(t *testing.T) {
	files := []string{
		"id,amount\np,1\n", "May: pay\n\nid;amount\np;1\n", "\"id\",\"amount\"\n",
		"id\tname\np\tZo\xeb\n", strings.Repeat("p,1\n", MaxRowBytes),
	}
	for _, file := range files {
		_, err := readAll(file)
		refused(t, file, err, "needs a template")
	}
	_, err := One("pay.CSV", strings.NewReader("amount\n1\n"))
	refused(t, "pay.CSV", err, "needs a template")
	if _, err := One("pay.csv", strings.NewReader(yamlWork)); err != nil {
		t.Errorf("the name decided the format: %v", err)
	}
}

// repeated is a source without an end, which counts what was read of it.
type repeated struct {
	text string
	read int
}

func (r *repeated) Read(buffer []byte) (int, error) {
	n := copy(buffer, r.text[r.read%len(r.text):])
	r.read += n
	return n, nil
}

func TestARowWithoutAnEndIsRefusedAtTheLimit(t *testing.T) {
	for start, text := range map[string]string{"": "x", "\"": "x\n", "id,payee name,amount\np,": "x", "id,payee name,amount\np,\"": "x\n"} {
		source := &repeated{text: strings.Repeat(text, 1000)}
		var last error
		for _, last = range tableWith(t, payment).Rows("f", io.MultiReader(strings.NewReader(start), source)) {
			refused(t, start, last, "2 MiB")
		}
		if last == nil || source.read > 2*MaxRowBytes {
			t.Errorf("%q: read %d bytes, and got %v", start, source.read, last)
		}
	}
}

func TestTheRowsOfASheetAreNotKept(t *testing.T) {
	source := &repeated{text: "p," + strings.Repeat("x", 1000) + ",1\n"}
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := heap()
	for row, err := range tableWith(t, payment).Rows("f", io.MultiReader(strings.NewReader("id,payee name,amount\n"), source)) {
		if err != nil {
			t.Fatal(err)
		}
		if row.Number == 10_000 {
			if grown := heap() - before; grown > int64(source.read/10) {
				t.Errorf("the heap grew by %d bytes for %d read", grown, source.read)
			}
			return
		}
	}
	t.Error("the rows ended")
}

func FuzzTable(f *testing.F) {
	f.Add("sep=;\nTitle\nid;payee name;amount;\np;\"A\n\"\"\xe9\";1.234,5e-2;\nTotal;;1\n")
	table := tableWith(f, payment)
	f.Fuzz(func(t *testing.T, file string) {
		for row, err := range table.Rows("f", strings.NewReader(file)) {
			if err != nil {
				refused(t, file, err, "f, line ")
			} else if err := row.Validate(); err != nil {
				t.Error(err)
			}
		}
	})
}
