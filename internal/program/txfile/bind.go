package txfile

import (
	"encoding"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// bind fills target from the tree. Path names the target in errors, as in branches[0].agent.
func bind(target reflect.Value, n *node, path string) error {
	if n.kind == null {
		return nil
	}
	switch custom := target.Addr().Interface().(type) {
	case *json.RawMessage:
		var err error
		*custom, err = appendJSON(nil, n)
		return err
	case *[]byte:
		return bindBytes(custom, n, path)
	case *protocol.Labels:
		// A value such as 007 needs no quotes to stay as it is.
		var pairs map[string]string
		err := bindMap(reflect.ValueOf(&pairs).Elem(), n, path)
		*custom = protocol.LabelsOf(pairs)
		return err
	case json.Unmarshaler:
		return bindThroughJSON(target, n, path)
	case encoding.TextUnmarshaler:
		if n.kind == list || n.kind == object {
			return wrongType(n, path, "text")
		}
		if err := custom.UnmarshalText([]byte(n.text)); err != nil {
			return errorAt(n.line, "%s: %v", path, err)
		}
		return nil
	}
	switch target.Kind() {
	case reflect.Pointer:
		target.Set(reflect.New(target.Type().Elem()))
		return bind(target.Elem(), n, path)
	case reflect.Struct:
		return bindStruct(target, n, path)
	case reflect.Slice:
		return bindSlice(target, n, path)
	case reflect.Map:
		return bindMap(target, n, path)
	case reflect.String:
		if n.kind != text && !n.bare {
			return wrongType(n, path, "text in quotes")
		}
		target.SetString(n.text)
		return nil
	case reflect.Bool:
		return bindBool(target, n, path)
	default:
		return bindThroughJSON(target, n, path)
	}
}

func wrongType(n *node, path, want string) error {
	return errorAt(n.line, "%s must be %s, not %s", path, want, n.describe())
}

func bindBool(target reflect.Value, n *node, path string) error {
	if n.kind == boolean || n.bare {
		switch strings.ToLower(n.text) {
		case "true", "yes", "on":
			target.SetBool(true)
			return nil
		case "false", "no", "off":
			return nil
		}
	}
	return wrongType(n, path, "true or false")
}

// bindBytes reads base64, as encoding/json writes it. Line breaks are ignored, so a YAML block works.
func bindBytes(target *[]byte, n *node, path string) error {
	decoded, err := base64.StdEncoding.DecodeString(n.text)
	if err != nil || (n.kind != text && !n.bare) {
		return wrongType(n, path, "text in base64")
	}
	*target = decoded
	return nil
}

func bindThroughJSON(target reflect.Value, n *node, path string) error {
	encoded, err := appendJSON(nil, n)
	if err != nil {
		return err
	}
	switch err := json.Unmarshal(encoded, target.Addr().Interface()); {
	case err == nil:
		return nil
	case target.CanInt() || target.CanUint():
		return wrongType(n, path, "a whole number within range")
	case target.CanFloat():
		return wrongType(n, path, "a number")
	default:
		return errorAt(n.line, "%s: %v", path, err)
	}
}

func bindSlice(target reflect.Value, n *node, path string) error {
	if n.kind != list {
		return wrongType(n, path, "a list")
	}
	// An empty list stays apart from a missing one.
	target.Set(reflect.MakeSlice(target.Type(), len(n.values), len(n.values)))
	for i, value := range n.values {
		if err := bind(target.Index(i), value, fmt.Sprintf("%s[%d]", path, i)); err != nil {
			return err
		}
	}
	return nil
}

func bindMap(target reflect.Value, n *node, path string) error {
	if n.kind != object {
		return wrongType(n, path, "an object")
	}
	target.Set(reflect.MakeMap(target.Type()))
	for i, key := range n.keys {
		name, value := reflect.New(target.Type().Key()).Elem(), reflect.New(target.Type().Elem()).Elem()
		at := fmt.Sprintf("%s[%.64q]", path, key.text)
		if err := bind(name, key, at); err != nil {
			return err
		}
		if err := bind(value, n.values[i], at); err != nil {
			return err
		}
		target.SetMapIndex(name, value)
	}
	return nil
}

func bindStruct(target reflect.Value, n *node, path string) error {
	if n.kind != object {
		return wrongType(n, path, "an object")
	}
	known := fieldsOf(target.Type())
	for i, key := range n.keys {
		found := slices.Index(known.names, key.text)
		if found < 0 {
			where := ""
			if path != "" {
				where = " in " + path
			}
			return errorAt(key.line, "unknown field %.64q%s: the fields are %s", key.text, where, strings.Join(known.names, ", "))
		}
		field := target.FieldByIndex(known.indexes[found])
		if err := bind(field, n.values[i], strings.TrimPrefix(path+"."+key.text, ".")); err != nil {
			return err
		}
		if key.text == "when" && n.values[i].kind == null {
			// A condition that is null skips its step, and one that is left out does not.
			field.SetBytes([]byte("null"))
		}
	}
	return nil
}

// fields lists a struct's tagged fields, with those of the structs that it embeds.
type fields struct {
	names   []string
	indexes [][]int
}

var fieldsByType sync.Map

func fieldsOf(t reflect.Type) fields {
	cached, _ := fieldsByType.Load(t)
	known, ok := cached.(fields)
	if ok {
		return known
	}
	for _, field := range reflect.VisibleFields(t) {
		if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" && name != "-" && field.IsExported() {
			known.names, known.indexes = append(known.names, name), append(known.indexes, field.Index)
		}
	}
	fieldsByType.Store(t, known)
	return known
}
