package payload

import (
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
)

// PathOf returns the JSON keys that lead to the part of a value that pick points to. The result omitted says that
// one of those keys is left out when its value is empty.
func PathOf[Whole, Part any](pick func(*Whole) *Part) (path []string, omitted bool, err error) {
	whole, found := new(Whole), false
	defer func() {
		// pick may have gone through a nil pointer or an empty list.
		if recover() != nil || !found {
			err = fmt.Errorf("the function must point to a %T or to a field within it, and not through a pointer, list or map", *whole)
		}
	}()
	path, omitted, found = search(reflect.ValueOf(whole).Elem(), reflect.ValueOf(pick(whole)))
	return path, omitted, nil
}

func search(within, target reflect.Value) (path []string, omitted, found bool) {
	if within.Addr().Pointer() == target.Pointer() && within.Type() == target.Type().Elem() {
		return nil, false, true
	}
	if within.Kind() != reflect.Struct {
		return nil, false, false
	}
	for field, value := range within.Fields() {
		tag := field.Tag.Get("json")
		if tag == "-" || (!field.IsExported() && !field.Anonymous) {
			continue
		}
		if path, omitted, found = search(value, target); found {
			name, options, _ := strings.Cut(tag, ",")
			if field.Anonymous && name == "" && field.Type.Kind() == reflect.Struct {
				// Its fields stand among those of the outer struct, so it has no key of its own.
				return path, omitted, len(path) > 0
			}
			return append([]string{cmp.Or(name, field.Name)}, path...), omitted || strings.Contains(options, "omit"), true
		}
	}
	return nil, false, false
}

// Put returns a copy of the JSON object into, with value stored under the keys in path.
func Put(into json.RawMessage, path []string, value json.RawMessage) (json.RawMessage, error) {
	if len(path) == 0 {
		return value, nil
	}
	object := map[string]json.RawMessage{}
	var err error
	if len(into) > 0 && string(into) != "null" {
		err = json.Unmarshal(into, &object)
	}
	if err == nil {
		object[path[0]], err = Put(object[path[0]], path[1:], value)
	}
	if err != nil {
		return nil, fmt.Errorf("its arguments have no place for %q: %w", path[0], err)
	}
	return json.Marshal(object)
}
