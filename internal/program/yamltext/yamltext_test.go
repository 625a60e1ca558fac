package yamltext

import (
	"errors"
	"testing"
)

func TestSeparatorsAreCountedBeforeParsing(t *testing.T) {
	parser := Parser{MaxSeparators: 3}
	if roots, err := parser.Parse([]byte("a-b: [1, http://c]")); err != nil || len(roots) != 1 {
		t.Errorf("text at the limit gave %d documents and %v", len(roots), err)
	}
	if _, err := parser.Parse([]byte("a: [1, 2, 'unclosed")); !errors.Is(err, ErrTooManyValues) {
		t.Errorf("text past the limit gave %v", err)
	}
}

func TestSyntaxErrorNamesTheLineOfTheText(t *testing.T) {
	for _, c := range []struct {
		parser Parser
		text   string
	}{
		{Parser{}, "a:\n  b: 1\n c: 2\nd: 3\n"},
		{Parser{Preamble: "- &known 0\n"}, "- 1\n- *known\n- *unknown\n- 4\n"},
		{Parser{SecondDocument: errors.New("a second document")}, "a: 1\nb: 2\n---\nc: 3\n"},
	} {
		_, err := c.parser.Parse([]byte(c.text))
		if syntax, ok := errors.AsType[*SyntaxError](err); !ok || syntax.Line != 3 {
			t.Errorf("%q gave %#v, want a syntax error on line 3", c.text, err)
		}
	}
}
