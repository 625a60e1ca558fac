package sqlop

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strconv"
	"unicode/utf8"

	"github.com/syncpoint-go/syncpoint/protocol"
)

var errTooLarge = refusal(fmt.Sprintf("the rows take more than %d bytes as JSON: return fewer rows or columns", protocol.MaxResultBytes))

// result gathers the rows of an operation's statements as a JSON array of objects.
type result struct {
	discard bool
	keys    []json.RawMessage
	rows    []byte
	// wanted has the sorted names of the columns that go to kept, and keeping their places in the rows that follow.
	wanted  []string
	keeping []int
	kept    []rowSet
}

// cell is a returned value. Callers see only its JSON. The other fields keep what the JSON cannot express.
type cell struct {
	JSON  json.RawMessage `json:"v"`
	Form  form            `json:"form,omitempty"`
	Exact string          `json:"exact,omitempty"`
	// Type is PostgreSQL's.
	Type uint32 `json:"type,omitempty"`
}

type form string

const (
	plain form = ""
	// binary has its bytes in JSON, in hexadecimal.
	binary form = "binary"
	// double and verbatim have a floating-point number and a text in Exact.
	double   form = "double"
	verbatim form = "text"
	// garbled is a text that is not UTF-8, in hexadecimal in Exact.
	garbled form = "garbled"
)

func binaryCell(content []byte) cell {
	return cell{JSON: jsonString(hex.EncodeToString(content)), Form: binary}
}

func doubleCell(shown json.RawMessage, number float64) cell {
	return cell{JSON: shown, Form: double, Exact: strconv.FormatFloat(number, 'g', -1, 64)}
}

// textCell is for a text that callers may see in another way.
func textCell(shown json.RawMessage, content string) cell {
	if !utf8.ValidString(content) {
		return cell{JSON: shown, Form: garbled, Exact: hex.EncodeToString([]byte(content))}
	}
	return cell{JSON: shown, Form: verbatim, Exact: content}
}

func stringCell(content string) cell {
	if !utf8.ValidString(content) {
		return textCell(jsonString(content), content)
	}
	return cell{JSON: jsonString(content)}
}

// columns names the cells of the rows that follow. A repeated name gets a number, as
// JSON readers keep only one of two equal keys.
func (r *result) columns(names []string) {
	r.keys, r.keeping = make([]json.RawMessage, len(names)), nil
	var set rowSet
	taken := map[string]bool{}
	for i, name := range names {
		key := name
		for n := 2; taken[key]; n++ {
			key = name + "_" + strconv.Itoa(n)
		}
		taken[key] = true
		r.keys[i] = jsonString(key)
		if has(r.wanted, key) {
			r.keeping, set.Columns = append(r.keeping, i), append(set.Columns, key)
		}
	}
	if len(r.keeping) > 0 {
		r.kept = append(r.kept, set)
	}
}

func (r *result) add(cellAt func(column int) cell) error {
	if r.discard {
		return nil
	}
	var kept []cell
	if len(r.rows) > 0 {
		r.rows = append(r.rows, ',')
	}
	r.rows = append(r.rows, '{')
	for i, key := range r.keys {
		if i > 0 {
			r.rows = append(r.rows, ',')
		}
		c := cellAt(i)
		r.rows = append(append(append(r.rows, key...), ':'), c.JSON...)
		if len(kept) < len(r.keeping) && r.keeping[len(kept)] == i {
			kept = append(kept, c)
		}
	}
	if kept != nil {
		set := &r.kept[len(r.kept)-1]
		set.Rows = append(set.Rows, kept)
	}
	if r.rows = append(r.rows, '}'); len(r.rows)+len("[]") > protocol.MaxResultBytes {
		return errTooLarge
	}
	return nil
}

func (r *result) json() json.RawMessage {
	if len(r.rows) == 0 {
		return jsonNull
	}
	return fmt.Appendf(nil, "[%s]", r.rows)
}

var jsonNull = json.RawMessage("null")

func jsonString(content string) json.RawMessage {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(content); err != nil {
		return jsonNull
	}
	return bytes.TrimSpace(encoded.Bytes())
}

// jsonOrString passes on a number or a document as the database wrote it. What JSON
// cannot say, such as NaN, becomes a string.
func jsonOrString(content string) json.RawMessage {
	var compact bytes.Buffer
	if json.Compact(&compact, []byte(content)) != nil {
		return jsonString(content)
	}
	return compact.Bytes()
}
