package payload

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// ReferenceKey marks an object as a reference.
const ReferenceKey = "$from"

// References lists the steps that valid JSON refers to.
func References(args json.RawMessage) ([]string, error) {
	var steps []string
	_, err := rewrite(args, func(target string) (json.RawMessage, error) {
		step, _, _ := strings.Cut(target, ".")
		steps = append(steps, step)
		return json.RawMessage("null"), nil
	})
	return steps, err
}

// Resolve returns the arguments with their references replaced. It fails if the arguments and the inserted values
// together exceed limit bytes. Results are data: a reference inside a result is not resolved. Any reference to a
// skipped step becomes null.
func Resolve(args json.RawMessage, limit int, result func(step string) (value json.RawMessage, skipped bool)) (json.RawMessage, error) {
	size := len(args)
	return rewrite(args, func(target string) (json.RawMessage, error) {
		path := strings.Split(target, ".")
		value, skipped := result(path[0])
		if skipped {
			return json.RawMessage("null"), nil
		}
		for _, part := range path[1:] {
			value = descend(value, part)
		}
		if value == nil {
			return nil, fmt.Errorf("the result of step %q has nothing at %.200q", path[0], target)
		}
		if size += len(value); size > limit {
			return nil, fmt.Errorf("with the results that they refer to, the arguments pass the limit of %d bytes", limit)
		}
		return value, nil
	})
}

// descend returns the element of value that part names. In a list of rows, a name means that column of the first
// row.
func descend(value json.RawMessage, part string) json.RawMessage {
	var list []json.RawMessage
	if json.Unmarshal(value, &list) == nil && len(list) > 0 {
		index, err := strconv.Atoi(part)
		switch {
		case err != nil:
			value = list[0]
		case index >= 0 && index < len(list):
			return list[index]
		}
	}
	var object map[string]json.RawMessage
	if json.Unmarshal(value, &object) != nil {
		return nil
	}
	return object[part]
}

type replacer func(target string) (json.RawMessage, error)

func rewrite(args json.RawMessage, replace replacer) (json.RawMessage, error) {
	if !bytes.Contains(args, []byte(`"`+ReferenceKey+`"`)) {
		return args, nil
	}
	decoder := json.NewDecoder(bytes.NewReader(args))
	decoder.UseNumber()
	var value any
	err := decoder.Decode(&value)
	if err == nil {
		value, err = walk(value, replace)
	}
	if err != nil {
		return nil, err
	}
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	err = encoder.Encode(value)
	return bytes.TrimSpace(out.Bytes()), err
}

func walk(value any, replace replacer) (_ any, err error) {
	switch value := value.(type) {
	case []any:
		for i := 0; i < len(value) && err == nil; i++ {
			value[i], err = walk(value[i], replace)
		}
	case map[string]any:
		if target, refers := value[ReferenceKey]; refers {
			text, ok := target.(string)
			if !ok || len(value) != 1 {
				return nil, errors.New(`a reference is an object with nothing but "` + ReferenceKey + `" and a text, such as "hold.id"`)
			}
			return replace(text)
		}
		for _, key := range slices.Sorted(maps.Keys(value)) {
			if value[key], err = walk(value[key], replace); err != nil {
				break
			}
		}
	}
	return value, err
}

// Holds reports whether a condition is true. Zero counts as false, because that is how MySQL and SQLite return
// false.
func Holds(condition json.RawMessage) (bool, error) {
	text := strings.ToLower(string(bytes.TrimSpace(condition)))
	if text == `"false"` || text == `"0"` {
		return false, fmt.Errorf("its condition is the text %s: make it true or false", text)
	}
	number, err := strconv.ParseFloat(text, 64)
	return text != "false" && text != "null" && (err != nil || number != 0), nil
}
