package sqlop

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/syncpoint-go/syncpoint/protocol"
)

var errTooLarge = refusal(fmt.Sprintf("the rows take more than %d bytes as JSON: return fewer rows or columns", protocol.MaxResultBytes))

// result gathers the rows of an operation's statements as a JSON array of objects.
type result struct {
	discard bool
	keys    []json.RawMessage
	rows    []byte
}

// columns names the cells of the rows that follow. A repeated name gets a number, as
// JSON readers keep only one of two equal keys.
func (r *result) columns(names []string) {
	r.keys = make([]json.RawMessage, len(names))
	taken := map[string]bool{}
	for i, name := range names {
		key := name
		for n := 2; taken[key]; n++ {
			key = name + "_" + strconv.Itoa(n)
		}
		taken[key] = true
		r.keys[i] = jsonString(key)
	}
}

func (r *result) add(cell func(column int) json.RawMessage) error {
	if r.discard {
		return nil
	}
	if len(r.rows) > 0 {
		r.rows = append(r.rows, ',')
	}
	r.rows = append(r.rows, '{')
	for i, key := range r.keys {
		if i > 0 {
			r.rows = append(r.rows, ',')
		}
		r.rows = append(append(append(r.rows, key...), ':'), cell(i)...)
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
