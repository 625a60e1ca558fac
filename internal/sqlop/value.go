package sqlop

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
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
	default:
		var ok bool
		v.kind = number
		if v.text, ok = withoutExponent(v.text); !ok {
			return v, v.refuse(fmt.Sprintf("has an exponent beyond %d", maxExponent))
		}
	}
	return v, nil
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
