package sqlop

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

type kind int

const (
	null kind = iota
	boolean
	number
	text
	array
	object
)

// value is an argument on its way to a parameter.
type value struct {
	name string
	kind kind
	// text is a string's content, a number's digits without an exponent, and otherwise JSON.
	text string
	use  sqltext.Parameter
	// isList says that items take the place of an array in "IN (...)".
	isList bool
	items  []value
	// returned is set for a value that the database gave.
	returned *cell
}

// maxExponent keeps a few bytes of input from becoming a great many digits. It is
// beyond the range of a double.
const maxExponent = 400

func newValue(name string, raw json.RawMessage) (value, error) {
	raw = bytes.TrimSpace(raw)
	v := value{name: name, text: string(raw)}
	if len(raw) == 0 {
		return v, v.refuse("is missing")
	}
	switch raw[0] {
	case 'n':
		v.kind = null
	case 't', 'f':
		v.kind = boolean
	case '[':
		v.kind = array
	case '{':
		v.kind = object
	case '"':
		v.kind = text
		if json.Unmarshal(raw, &v.text) != nil {
			return v, v.refuse("is not a JSON string")
		}
		if strings.Count(v.text, "\uFFFD") > bytes.Count(raw, []byte("\uFFFD"))+bytes.Count(bytes.ToLower(raw), []byte(`\ufffd`)) {
			return v, v.refuse("is not valid Unicode")
		}
	default:
		var ok bool
		v.kind = number
		if v.text, ok = withoutExponent(v.text); !ok {
			return v, v.refuse(fmt.Sprintf("has an exponent beyond %d", maxExponent))
		}
	}
	return v, nil
}

// valueFor is newValue for one use of an argument.
func valueFor(use sqltext.Parameter, raw json.RawMessage) (value, error) {
	v, err := newValue(use.Name, raw)
	v.use, v.isList = use, use.List && v.kind == array
	if err != nil || !v.isList {
		return v, err
	}
	v.items, err = v.elements()
	return v, err
}

func valueOfCell(use sqltext.Parameter, c cell) (value, error) {
	v, err := valueFor(use, c.JSON)
	v.returned = &c
	if c.Form != plain && !v.isList {
		// The cell's JSON need not be valid as an argument.
		err = nil
	}
	return v, err
}

func (v value) elements() ([]value, error) {
	var raws []json.RawMessage
	if json.Unmarshal([]byte(v.text), &raws) != nil {
		return nil, v.refuse("is not a JSON array")
	}
	items := make([]value, len(raws))
	for i, raw := range raws {
		var err error
		if items[i], err = newValue(v.name, raw); err != nil {
			return nil, err
		}
	}
	return items, nil
}

// form says how a returned value goes back in, if its JSON would not do.
func (v value) form() form {
	if v.returned == nil || (v.returned.Form == binary && v.use.Hex) {
		return plain
	}
	return v.returned.Form
}

var spellsNumber = regexp.MustCompile(`^\s*(?:(-)|\+)?0*(\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)\s*$`)

// asComputed converts numeric text to a number where the statement computes with it. MySQL would read the
// text as a double, and SQLite would order it after every number.
func (v value) asComputed() (value, error) {
	if v.kind != text || !v.use.Numeric {
		return v, nil
	}
	parts := spellsNumber.FindStringSubmatch(v.text)
	if parts == nil {
		return v, nil
	}
	return newValue(v.name, json.RawMessage(parts[1]+parts[2]))
}

var timeWithOffset = regexp.MustCompile(`(?:^|[T ])\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?[-+](\d\d?(?::?\d\d)?)$`)

// hasOffset reports whether a caller has given a time that is not in UTC.
func (v value) hasOffset() bool {
	const longest = 64
	if v.kind != text || v.returned != nil || len(v.text) > longest {
		return false
	}
	parts := timeWithOffset.FindStringSubmatch(v.text)
	return parts != nil && strings.Trim(parts[1], "0:") != ""
}

// maxParameters is below what each database takes in one statement.
const maxParameters = 30_000

// spread gives a statement's text, and its values with the items of each list in the list's place.
func spread(
	d sqltext.Dialect, statement sqltext.Statement, values []value, placeholder func(index int, v value) (string, error),
) (string, []value, error) {
	flat, filled := make([]value, 0, len(values)), make([]string, len(values))
	for i, v := range values {
		items := v.items
		switch {
		case !v.isList:
			items = values[i : i+1]
		case len(items) == 0 && !v.use.IsWholeList():
			return "", nil, v.refuse("is empty, which it may be only if it is all that IN (...) has")
		case len(flat)+len(items) > maxParameters:
			return "", nil, v.refuse(fmt.Sprintf("brings the statement past %d values", maxParameters))
		}
		marks := make([]string, len(items))
		for n, item := range items {
			var err error
			if v.use.List && item.kind >= array && item.returned == nil {
				err = v.refuse("has a list or an object where IN (...) takes a single value")
			} else {
				marks[n], err = placeholder(len(flat), item)
			}
			if err != nil {
				return "", nil, err
			}
			flat = append(flat, item)
		}
		filled[i] = strings.Join(marks, ",")
	}
	return statement.TextIn(d, func(i int) string { return filled[i] }), flat, nil
}

func (v value) refuse(why string) error { return refusal(fmt.Sprintf("argument %q %s", v.name, why)) }

// whole gives the digits of a number that has no fraction, or only zeros in it, as
// many languages write 30.0 for thirty.
func (v value) whole() (string, bool) {
	digits, fraction, _ := strings.Cut(v.text, ".")
	return digits, v.kind == number && strings.Trim(fraction, "0") == ""
}

func (v value) int64() (int64, bool) {
	digits, ok := v.whole()
	n, err := strconv.ParseInt(digits, 10, 64)
	return n, ok && err == nil
}

// withoutExponent moves the decimal point of a JSON number in its text, so that no
// digit passes through a float.
func withoutExponent(literal string) (string, bool) {
	mantissa, exponent, found := strings.Cut(strings.ToLower(literal), "e")
	if !found {
		return literal, true
	}
	shift, err := strconv.Atoi(exponent)
	if err != nil || shift > maxExponent || shift < -maxExponent {
		return "", false
	}
	unsigned := strings.TrimPrefix(mantissa, "-")
	before, after, _ := strings.Cut(unsigned, ".")
	digits, point := before+after, len(before)+shift
	digits = strings.Repeat("0", max(0, -point)) + digits + strings.Repeat("0", max(0, point-len(digits)))
	point = max(0, point)
	if before = strings.TrimLeft(digits[:point], "0"); before == "" {
		before = "0"
	}
	sign := mantissa[:len(mantissa)-len(unsigned)]
	return strings.TrimSuffix(sign+before+"."+digits[point:], "."), true
}
