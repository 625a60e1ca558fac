package agentfile

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

// reader reads values. It expands variables after the YAML is parsed, so that theirs
// cannot change the file's structure. Its errors show no value, which may be a secret.
type reader struct{ env Environment }

var variable = regexp.MustCompile(`\$\{[A-Za-z_][A-Za-z0-9_]*\}`)

func (r reader) expand(text string) (expanded string, err error) {
	expanded = variable.ReplaceAllStringFunc(text, func(reference string) string {
		name := reference[len("${") : len(reference)-len("}")]
		value, set := r.env(name)
		if !set && err == nil {
			err = fmt.Errorf("the environment variable %s is not set", name)
		}
		return value
	})
	return expanded, err
}

func scalar(node *yaml.Node) (string, error) {
	switch node = resolve(node); {
	case node.Kind != yaml.ScalarNode:
		return "", errors.New("expected a single value")
	case isNull(node):
		return "", errors.New("the value is missing")
	}
	return node.Value, nil
}

func (r reader) text(node *yaml.Node) (string, error) {
	text, err := scalar(node)
	if err != nil {
		return "", err
	}
	if strings.Contains(variable.ReplaceAllString(text, ""), "${") {
		return "", errors.New("a variable is written ${NAME}, with letters, digits and _, and has no default")
	}
	text, err = r.expand(text)
	return strings.TrimSpace(text), err
}

func (r reader) sql(node *yaml.Node, dialect sqltext.Dialect) (string, error) {
	text, err := scalar(node)
	text = dialect.OutsideDollarQuotes(text, func(part string) string {
		expanded, failure := r.expand(part)
		err = cmp.Or(err, failure)
		return expanded
	})
	return text, err
}

// parsed makes a field of a function that gets the expanded text.
func (r reader) parsed(parse func(text string) error) field {
	return func(node *yaml.Node) error {
		text, err := r.text(node)
		if err != nil {
			return err
		}
		return parse(text)
	}
}

func checked[T ~string](r reader, into *T, check func(T) error) field {
	return r.parsed(func(text string) error {
		*into = T(text)
		return check(*into)
	})
}

func validated[T interface {
	~string
	Validate() error
}](r reader, into *T) field {
	return checked(r, into, T.Validate)
}

func (r reader) integer(into *int64, least, most int64) field {
	return r.parsed(func(text string) (err error) {
		if *into, err = strconv.ParseInt(text, 10, 64); err != nil || *into < least || *into > most {
			return fmt.Errorf("expected a whole number from %d to %d", least, most)
		}
		return nil
	})
}

func (r reader) duration(into *time.Duration) field {
	return r.parsed(func(text string) (err error) {
		if *into, err = time.ParseDuration(text); err != nil || *into < 0 {
			return errors.New("expected a duration with its unit, such as 500ms or 20s")
		}
		return nil
	})
}

func (r reader) boolean(into *bool) field {
	return r.parsed(func(text string) error {
		switch strings.ToLower(text) {
		case "true", "yes", "on":
			*into = true
		case "false", "no", "off":
			*into = false
		default:
			return errors.New("expected true or false")
		}
		return nil
	})
}
