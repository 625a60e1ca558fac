package agentfile

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/syncpoint-go/syncpoint/internal/fileagent/sqlop"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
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
		"hide":       r.names(&o.Hidden),
		"batch":      r.boolean(&o.Batch),
		"read_only":  r.boolean(&o.ReadOnly),
		"require_rows": func(node *yaml.Node) error {
			if o.MayReturnNone = resolve(node).Value == "any"; o.MayReturnNone {
				return nil
			}
			return r.rowCount(&o.RequireRows)(node)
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
	for _, statement := range o.SQL {
		if err := checkCount(statement.Statement, cmp.Or(statement.RequireRows, o.RequireRows), dialect); err != nil {
			return o, err
		}
	}
	return o, nil
}

func (r reader) rowCount(into **int64) field {
	return func(node *yaml.Node) error {
		*into = new(int64)
		return r.integer(*into, 0, math.MaxInt32)(node)
	}
}

// checkCount refuses to require rows of a statement whose count says nothing of them.
func checkCount(statement sqltext.Statement, rows *int64, dialect sqltext.Dialect) error {
	if dialect == sqltext.MySQL && statement.Upserts < 0 && !statement.Returning && rows != nil && *rows > 0 {
		return errors.New("require_rows cannot count an upsert of a query's rows, as the server counts one that was there twice: " +
			"add RETURNING 1, or put a SELECT with require_rows before it")
	}
	return nil
}

// statements reads a statement, a list of statements, or a mapping that adds require_rows to either.
func (r reader) statements(into *[]sqlop.Statement, path string, dialect sqltext.Dialect) field {
	return func(node *yaml.Node) error {
		items := []*yaml.Node{node}
		if list := resolve(node); list.Kind == yaml.SequenceNode {
			items = list.Content
		}
		if len(items) == 0 {
			return errors.New("the list is empty")
		}
		for _, item := range items {
			read := r.statement
			if resolve(item).Kind == yaml.MappingNode {
				read = r.countedStatements
			}
			if err := read(into, item, path, dialect); err != nil {
				return at(item, path, err)
			}
		}
		return nil
	}
}

func (r reader) statement(into *[]sqlop.Statement, node *yaml.Node, _ string, dialect sqltext.Dialect) error {
	text, err := r.sql(node, dialect)
	if err != nil {
		return err
	}
	statement, err := dialect.Parse(text)
	*into = append(*into, sqlop.Statement{Statement: statement})
	return err
}

func (r reader) countedStatements(into *[]sqlop.Statement, mapping *yaml.Node, path string, dialect sqltext.Dialect) error {
	if !slices.ContainsFunc(resolve(mapping).Content, func(key *yaml.Node) bool { return key.Value == "sql" }) {
		return errors.New(`expected a statement: put one that has ": " in quotes, or in a block after |`)
	}
	var rows *int64
	first := len(*into)
	err := readFields(mapping, path, map[string]field{"sql": r.statements(into, path+".sql", dialect), "require_rows": r.rowCount(&rows)})
	for i := first; err == nil && i < len(*into); i++ {
		statement := &(*into)[i]
		statement.RequireRows = cmp.Or(statement.RequireRows, rows)
		err = checkCount(statement.Statement, statement.RequireRows, dialect)
	}
	return err
}
