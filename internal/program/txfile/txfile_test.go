package txfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	work     = `"branches":[{"agent":"a","op":"x"}]`
	yamlWork = "branches: [{agent: a, op: x}]"
)

func readAll(text string) (rows []Row, err error) {
	for row, err := range Rows("f", strings.NewReader(text)) {
		if err != nil {
			return rows, err
		}
		rows = append(rows, row)
	}
	return rows, nil
}

// layouts hold the ids p and q, on the lines given.
var layouts = map[string]struct {
	text  string
	lines []int
}{
	"JSON Lines":        {`{"id":"p",` + work + "}\n\n" + `{"id":"q",` + work + "}", []int{1, 3}},
	"concatenated JSON": {`{"id":"p",` + work + `}{"id":"q",` + "\n" + work + "}", []int{1, 1}},
	"JSON array":        {"\uFEFF[\r\n" + `{"id":"p",` + work + "},\r\n" + `{"id":"q",` + work + "}]\r\n", []int{2, 3}},
	"JSON documents":    {`{"id":"p",` + work + "}\n---\n" + `{"id":"q",` + work + "}", []int{1, 3}},
	"YAML documents": {
		"%YAML 1.2\n---\nid: p\n" + yamlWork + "\n...\n---\n# none\n--- # next\nid: q\n" + yamlWork + "\n---\n",
		[]int{3, 9},
	},
	"YAML list":         {"# pay\n- id: p\n  branches:\n  - agent: a\n    op: x\n\n-\n  id: q\n  " + yamlWork, []int{2, 8}},
	"indented list":     {"  - id: p\n    " + yamlWork + "\n  - id: q\n    " + yamlWork, []int{1, 3}},
	"flow list":         {"[{id: p, " + yamlWork + "},\n {id: q, " + yamlWork + "}]", []int{1, 2}},
	"alias across rows": {"- id: p\n  branches: &work [{agent: a, op: x}]\n- id: q\n  branches: *work", []int{1, 3}},
	"merge across rows": {"- &first\n  id: p\n  " + yamlWork + "\n- <<: *first\n  id: q", []int{1, 4}},
}

func TestEveryLayoutGivesTheSameRowsWithTheirLines(t *testing.T) {
	for name, layout := range layouts {
		var want []Row
		for i, id := range []string{"p", "q"} {
			want = append(want, Row{
				protocol.Transaction{ID: id, Branches: []protocol.Branch{{Agent: "a", Op: "x"}}},
				i + 1,
				layout.lines[i],
			})
		}
		if got, err := readAll(layout.text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestBareYAMLValuesTakeTheTypeOfTheirField(t *testing.T) {
	got, err := One("", strings.NewReader("id: 007\ncommit_id: 1.10\nwait_for_outcome: no\nboth_waves: yes\ntimeout: 5s\n"+yamlWork))
	want := protocol.Options{
		CommitID:       "1.10",
		WaitForOutcome: protocol.WaitNo,
		BothWaves:      true,
		Timeout:        protocol.Duration(5 * time.Second),
	}
	if err != nil || got.ID != "007" || got.Options != want {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestArgumentsKeepTheirDigitsAndText(t *testing.T) {
	const exact = `{"big":123456789012345678901234567890,"cents":0.10,"huge":1e999,"t":"<é😀\n\"\\/\u0001>"}`
	for text, want := range map[string]string{
		`{"branches":[{"agent":"a","op":"x","args":` + exact + `}]}`:          exact,
		`{"branches":[{"agent":"a","op":"x","args":"\ud83d\ude00\u00e9\/"}]}`: `"😀é/"`,
		"branches: [{agent: a, op: x, args: " + exact + "}]":                  exact,
		"branches: [{agent: a, op: x, args: [+5, -.5, 5., no, True, ~, '7', !!str 8, 2024-01-02, " +
			"12:30, {1: x}]}]": `[5,-0.5,5,"no",true,null,"7","8","2024-01-02","12:30",{"1":"x"}]`,
		"- branches:\n  - agent: a\n    op: x\n    args: |\n      - one\n      # two\n\n      ---\n": `"- one\n# two\n\n---\n"`,
	} {
		if got, err := One("", strings.NewReader(text)); err != nil || string(got.Branches[0].Args) != want {
			t.Errorf("%s: got %+v, %v", text, got.Branches, err)
		}
	}
}

func bomb() string {
	text := "id: p\na0: &a0 [x, x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 30; i++ {
		text += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d, ", i-1), 10))
	}
	return text
}

var faults = []struct {
	text string
	line int
	want string
}{
	{"", 1, "empty"},
	{"# nothing\n---\n", 1, "empty"},
	{"[ ]", 1, "empty"},
	{"hello", 1, `not the text "hello"`},
	{"[1]", 1, "not the number 1"},
	{"{}", 1, "no work"},
	{"{" + work + "}\n{\n\"ID\":1}", 3, `unknown field "ID"`},
	{`{"branches":[{"agnet":"a"}]}`, 1, `"agnet" in branches[0]: the fields are agent, op, args`},
	{`{"id":17}`, 1, "id must be text in quotes, not the number 17"},
	{`{"timeout":5}`, 1, "timeout: \"5\" is not a duration"},
	{`{"both_waves":"true"}`, 1, "must be true or false"},
	{`{"branches":{}}`, 1, "branches must be a list"},
	{"{\"branches\":[{\"args\":{\"n\":1,\n\"\\u006e\":2}}]}", 2, `duplicate key "n": it is also on line 1`},
	{"{\"id\":\"p\",\n}", 1, "trailing comma"},
	{"{\"id\":\"p\"\n{\"id\":\"q\"}", 2, "starts on line 1"},
	{"{\"id\":\"p\n", 1, "closing quote"},
	{"\n{\"id\":\"p\",\n\n", 2, "ends inside"},
	{"[{" + work + "}\n", 2, "ends too early"},
	{"{" + work + "},\n", 1, "found ','"},
	{"// pay\n{}", 1, "no comments"},
	{`{"id":NaN}`, 1, "NaN is not a number"},
	{`{"id":"\ud83d"}`, 1, "surrogate"},
	{`{"id":"C:\x"}`, 1, "escape"},
	{"{\n\"id\":\"Zo\xeb\"}", 2, "not UTF-8"},
	{`{"id":` + strings.Repeat("[", 1000), 1, "nest deeper"},
	{"id: " + strings.Repeat("[", 1000) + strings.Repeat("]", 1000), 1, "nest deeper"},
	{"id: p\nid: q", 2, `duplicate key "id"`},
	{"id: p\nbranches:\n  - agent: a\n    op: x\n   args: 1\ntimeout: 1s\n", 5, "malformed YAML"},
	{"- " + yamlWork + "\n- id: 'q\n  timeout: 1s\n", 2, "malformed YAML"},
	{"- " + yamlWork + "\nid: q\n", 2, "malformed YAML"},
	{"  - " + yamlWork + "\n- id: q\n", 2, "malformed YAML"},
	{"id: p\nbranches:\n\t- agent: a\n", 3, "not tabs"},
	{"id: p\n\nbranches: *none\n\n", 3, "unknown anchor"},
	{"id: p\nbranches: &loop [*loop]", 2, "contains it"},
	{"id: !secret p", 1, "tag"},
	{"id: p\nbranches: [{agent: a, op: x, args: {zip: 01234}}]", 2, "01234 is ambiguous"},
	{"branches: [{agent: a, op: x, args: .inf}]", 1, "ambiguous"},
	{"wait_for_outcome: maybe\n" + yamlWork, 1, "use yes, no"},
	{"```json\n{}\n```\n", 1, "Markdown code fence"},
	{"- id:\u00a0p\n  " + yamlWork, 1, "no-break space"},
	{"branches:\n- agent: a\n  op: x\n  args: {amount:\u00a030}", 4, "no-break space"},
	{bomb(), 7, "aliases written out"},
}

func TestFaultsNameTheirFileLineAndCause(t *testing.T) {
	for _, fault := range faults {
		_, err := readAll(fault.text)
		position := fmt.Sprintf("f, line %d: ", fault.line)
		if !errors.Is(err, protocol.ErrInvalid) || !strings.HasPrefix(err.Error(), position) || !strings.Contains(err.Error(), fault.want) {
			t.Errorf("%.80q: got %v, want line %d and %q", fault.text, err, fault.line, fault.want)
		}
	}
}

// endless gives the texts that next makes, for ever.
type endless struct {
	next  func(count int) string
	rest  string
	count int
	bytes int
}

func (e *endless) Read(buffer []byte) (int, error) {
	if e.rest == "" {
		e.rest = e.next(e.count)
		e.count++
	}
	n := copy(buffer, e.rest)
	e.rest, e.bytes = e.rest[n:], e.bytes+n
	return n, nil
}

func TestARowThatNeverEndsIsRefusedAtTheLimit(t *testing.T) {
	for start, filler := range map[string]string{`{"id":"`: "x", `[{"id":[`: "1,\n", "id: ": "x", "- id:\n": "  - x\n", "# ": "x"} {
		source := &endless{rest: start, next: func(int) string { return strings.Repeat(filler, 1000) }}
		_, err := One("f", source)
		want := "line 1: the transaction that starts here is too large"
		if err == nil || !strings.Contains(err.Error(), want) || source.bytes > MaxRowBytes+64<<10 {
			t.Errorf("%q: read %d bytes, got %v", start, source.bytes, err)
		}
	}
}

func TestMemoryDoesNotGrowWithTheFile(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	padding := strings.Repeat("x", 3000)
	for _, layout := range []struct{ start, row string }{
		{"", `{"commit_id":"%d%s",` + work + "}\n"},
		{"[", `{"commit_id":"%d%s",` + work + "},"},
		{"", "commit_id: x%d%s\n" + yamlWork + "\n---\n"},
		{"- branches: &work [{agent: a, op: x}]\n", "- commit_id: &a%d %s\n  branches: *work\n"},
	} {
		var early int64
		source := &endless{rest: layout.start, next: func(i int) string { return fmt.Sprintf(layout.row, i, padding) }}
		for row, err := range Rows("f", source) {
			if err != nil {
				t.Fatal(err)
			}
			if row.Number == 1000 {
				early = heap()
			}
			if row.Number == 4000 {
				if grown := heap() - early; grown > 3<<20 {
					t.Errorf("%q: 9 MB more text took %d more bytes", layout.row, grown)
				}
				break
			}
		}
	}
}

func TestAJSONRowIsGivenBeforeTheNextIsWritten(t *testing.T) {
	source, sink := io.Pipe()
	defer func() { _ = sink.Close() }()
	go func() { _, _ = fmt.Fprintln(sink, `{"id":"p",`+work+"}") }()
	for row, err := range Rows("f", source) {
		if err != nil || row.ID != "p" {
			t.Errorf("got %+v, %v", row, err)
		}
		break
	}
}

func TestOneRefusesASecondTransaction(t *testing.T) {
	if _, err := One("", strings.NewReader(layouts["JSON Lines"].text)); err == nil || !strings.HasPrefix(err.Error(), "line 3: a second") {
		t.Errorf("got %v", err)
	}
}

func TestAnyTaggedFieldIsBound(t *testing.T) {
	type step struct {
		After   []string          `json:"after"`
		Headers map[string]string `json:"headers"`
		Retry   *struct {
			Attempts int     `json:"attempts"`
			Factor   float64 `json:"factor"`
		} `json:"retry"`
	}
	parse := func(text string) (got step, err error) {
		rows, err := new(yamlParser).parse(piece{text: []byte(text), line: 1, indent: notItem})
		if err != nil {
			t.Fatal(err)
		}
		err = bind(reflect.ValueOf(&got).Elem(), rows[0], "")
		return got, err
	}
	got, err := parse("{after: [], headers: {n: 1}, retry: {attempts: 3, factor: 1.5}}")
	if err != nil || got.After == nil || got.Headers["n"] != "1" || got.Retry.Attempts != 3 || got.Retry.Factor != 1.5 {
		t.Errorf("got %+v, %v", got, err)
	}
	if _, err := parse("retry: {attempts: 1.5}"); err == nil || !strings.Contains(err.Error(), "retry.attempts must be a whole number") {
		t.Errorf("got %v", err)
	}
}

func FuzzRowsSurviveARoundTripOrNameALine(f *testing.F) {
	for _, layout := range layouts {
		f.Add(layout.text)
	}
	for _, fault := range faults {
		f.Add(fault.text)
	}
	f.Add(`{"branches":[{"agent":"a","op":"x","args":{"n":[-1.5e3,null,true,"\u00e9"]}}]}`)
	f.Add(sagaJSON)
	f.Add(sagaYAML)
	f.Fuzz(func(t *testing.T, text string) {
		rows, err := readAll(text)
		if fault, ok := errors.AsType[*Error](err); err != nil && (!ok || fault.Line < 1 || fault.Line > len(text)+1) {
			t.Fatalf("no line in %v", err)
		}
		if !slices.IsSortedFunc(rows, func(a, b Row) int { return a.Line - b.Line }) {
			t.Fatalf("lines out of order: %+v", rows)
		}
		for _, row := range rows {
			encoded, err := json.Marshal(row.Transaction)
			if err != nil {
				t.Fatal(err)
			}
			again, err := One("", strings.NewReader(string(encoded)))
			// An empty list of branches or messages comes back as none, so the encodings are compared.
			twice, encodeErr := json.Marshal(again)
			if err != nil || encodeErr != nil || string(twice) != string(encoded) {
				t.Fatalf("%s came back as %+v, %v", encoded, again, err)
			}
		}
	})
}
