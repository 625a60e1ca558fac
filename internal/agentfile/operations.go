package agentfile

import (
	"errors"
	"math"

	"go.yaml.in/yaml/v3"

	"github.com/syncpoint-go/syncpoint/internal/sqlop"
	"github.com/syncpoint-go/syncpoint/internal/sqltext"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// eachOperation reads the operations of any kind of resource, in order.
func eachOperation[T any](mapping *yaml.Node, read func(name, path string, value *yaml.Node) (T, error)) ([]T, error) {
	var operations []T
	err := eachKey(mapping, "operations", func(key, value *yaml.Node) error {
		if err := (protocol.Branch{Agent: "agent", Op: key.Value}).Validate(); err != nil {
			return at(key, "operations", err)
		}
		path := "operations." + key.Value
		operation, err := read(key.Value, path, value)
		operations = append(operations, operation)
		return at(key, path, err)
	})
	if err == nil && len(operations) == 0 {
		err = at(mapping, "operations", errors.New("there are none"))
	}
	return operations, err
}

func (r reader) operations(mapping *yaml.Node, dialect sqltext.Dialect) ([]sqlop.Operation, error) {
	return eachOperation(mapping, func(name, path string, value *yaml.Node) (sqlop.Operation, error) {
		operation, err := r.operation(value, path, dialect)
		operation.Name = name
		return operation, err
	})
}

func (r reader) operation(mapping *yaml.Node, path string, dialect sqltext.Dialect) (sqlop.Operation, error) {
	var o sqlop.Operation
	err := readFields(mapping, path, map[string]field{
		"sql":        r.statements(&o.SQL, path+".sql", dialect),
		"compensate": r.statements(&o.Compensate, path+".compensate", dialect),
		"confirm":    r.statements(&o.Confirm, path+".confirm", dialect),
		"cancel":     r.statements(&o.Cancel, path+".cancel", dialect),
		"read_only":  r.boolean(&o.ReadOnly),
		"require_rows": func(node *yaml.Node) error {
			o.RequireRows = new(int64)
			return r.integer(o.RequireRows, 0, math.MaxInt32)(node)
		},
	})
	switch {
	case err != nil:
		return o, err
	case len(o.SQL) == 0:
		return o, errors.New("sql is missing")
	case o.ReadOnly && len(o.Cancel) > 0:
		return o, errors.New("an operation that is read_only has nothing to cancel")
	case len(o.Confirm) > 0 && len(o.Cancel) == 0:
		return o, errors.New("confirm needs a cancel, to undo sql when the transaction rolls back")
	}
	return o, nil
}

// statements reads a statement or a list of them.
func (r reader) statements(into *[]sqltext.Statement, path string, dialect sqltext.Dialect) field {
	return func(node *yaml.Node) error {
		items := []*yaml.Node{node}
		if list := resolve(node); list.Kind == yaml.SequenceNode {
			items = list.Content
		}
		if len(items) == 0 {
			return errors.New("the list is empty")
		}
		for _, item := range items {
			if resolve(item).Kind == yaml.MappingNode {
				return at(item, path, errors.New(`expected a statement: put one that has ": " in quotes, or in a block after |`))
			}
			text, err := r.sql(item, dialect)
			if err != nil {
				return at(item, path, err)
			}
			statement, err := dialect.Parse(text)
			if err != nil {
				return at(item, path, err)
			}
			*into = append(*into, statement)
		}
		return nil
	}
}
