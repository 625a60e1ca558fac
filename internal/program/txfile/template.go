package txfile

import (
	"bufio"
	"io"
	"reflect"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/program/textfile"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// columnKey marks an object of a template as the place of a cell.
const columnKey = "$column"

// Template is a transaction with places for the cells of a row. A cell takes its place as a leaf
// of the parsed tree, so nothing in it can become structure.
type Template struct {
	tree    *node
	columns []column
	slots   map[*node]slot
	// above has the lists and objects that hold a slot. All else is shared by the rows.
	above map[*node]bool
}

// column is a column that a template uses.
type column struct{ name, folded string }

// slot is the place of a cell.
type slot struct {
	column int
	kind   kind
}

// ReadTemplate reads a source with exactly one transaction, and checks all that needs no cells.
func ReadTemplate(name string, source io.Reader) (*Template, error) {
	t := &Template{slots: map[*node]slot{}, above: map[*node]bool{}}
	for tree, err := range trees(bufio.NewReader(textfile.NewReader(source))) {
		if err == nil && t.tree != nil {
			err = errorAt(tree.line, "a second transaction starts here, and a template has one")
		}
		if err != nil {
			return nil, inFile(name, err)
		}
		t.tree = tree
	}
	if err := t.check(); err != nil {
		return nil, inFile(name, err)
	}
	return t, nil
}

func (t *Template) check() error {
	if t.tree == nil {
		return errorAt(1, "it is empty: a template has one transaction")
	}
	if _, err := t.findSlots(t.tree); err != nil {
		return err
	}
	if !t.above[t.tree] {
		return errorAt(t.tree.line,
			"a template is a transaction in JSON or YAML with {%s: name} where a cell goes, and this has none", columnKey)
	}
	tx, err := t.bindOnly(nil)
	if err == nil && tx.ID != "" {
		return errorAt(t.tree.member("id").line,
			"every row would have the id %.64q: write {%s: name}, or leave the id out", tx.ID, columnKey)
	}
	return err
}

// findSlots reports whether n is a slot or holds one.
func (t *Template) findSlots(n *node) (bool, error) {
	if n.member(columnKey) != nil {
		return true, t.addSlot(n)
	}
	if strings.Contains(n.text, "{"+columnKey) {
		return false, errorAt(n.line, "%.64q is a text, and would be the same in every row: "+
			"{%s: name} stands for a whole value, without quotes around it", n.text, columnKey)
	}
	for i, value := range n.values {
		key := ""
		if n.kind == object {
			key = n.keys[i].text
		}
		holds, err := t.findSlots(value)
		switch {
		case err != nil:
			return false, err
		case strings.HasPrefix(strings.ToLower(key), "$col"):
			return false, errorAt(n.keys[i].line, "unknown key %.64q: a cell is written {%s: name}", key, columnKey)
		case holds && key == payload.ReferenceKey:
			return false, errorAt(value.line, "%s cannot take a cell: a row's text never chooses a result", payload.ReferenceKey)
		case holds:
			t.above[n] = true
		}
	}
	return t.above[n], nil
}

func (t *Template) addSlot(n *node) error {
	place := slot{kind: text}
	for i, key := range n.keys {
		switch value := n.values[i]; {
		case key.text == columnKey:
			if value.kind == null || foldName(value.text) == "" {
				return wrongType(value, columnKey, "the name of a column")
			}
			place.column = t.columnNamed(value.text)
		case key.text != "type":
			return errorAt(key.line, "unknown field %.64q beside %s: the only other is type", key.text, columnKey)
		case value.text == "number":
			place.kind = number
		case value.text != "text":
			return wrongType(value, "the type of a column", "text or number")
		}
	}
	t.slots[n] = place
	return nil
}

func (t *Template) columnNamed(name string) int {
	folded := foldName(name)
	if index := slices.IndexFunc(t.columns, func(c column) bool { return c.folded == folded }); index >= 0 {
		return index
	}
	t.columns = append(t.columns, column{name, folded})
	return len(t.columns) - 1
}

// with gives a tree that has the cells in their slots, and null in the others.
func (t *Template) with(n *node, cells map[slot]*node) *node {
	if place, isSlot := t.slots[n]; isSlot {
		if cell := cells[place]; cell != nil {
			return cell
		}
		return &node{line: n.line}
	}
	if !t.above[n] {
		return n
	}
	filled := *n
	filled.values = make([]*node, len(n.values))
	for i, value := range n.values {
		filled.values[i] = t.with(value, cells)
		filled.below += filled.values[i].size() - value.size()
	}
	return &filled
}

// bindOnly shows whether the template, with no more than these cells, has the form of a transaction.
func (t *Template) bindOnly(cells map[slot]*node) (tx protocol.Transaction, err error) {
	err = bind(reflect.ValueOf(&tx).Elem(), t.with(t.tree, cells), "")
	return tx, err
}
