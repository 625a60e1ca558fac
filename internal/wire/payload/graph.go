package payload

import (
	"fmt"
	"math/big"
	"slices"
	"strings"
)

// Node is a step. If After is nil, it follows the node before it.
type Node struct {
	Name  string
	After []string
}

// Edges returns the indexes of each node's direct predecessors.
func Edges(nodes []Node) ([][]int, error) {
	index := make(map[string]int, len(nodes))
	for i, node := range nodes {
		if _, taken := index[node.Name]; taken {
			return nil, fmt.Errorf("two steps are called %q", node.Name)
		}
		index[node.Name] = i
	}
	edges := make([][]int, len(nodes))
	for i, node := range nodes {
		if node.After == nil && i > 0 {
			edges[i] = []int{i - 1}
		}
		for _, name := range node.After {
			before, ok := index[name]
			if !ok {
				return nil, fmt.Errorf("step %q comes after the unknown step %.80q", node.Name, name)
			}
			edges[i] = append(edges[i], before)
		}
		slices.Sort(edges[i])
		edges[i] = slices.Compact(edges[i])
	}
	return edges, nil
}

// Order says which nodes come before which, directly or not.
type Order []*big.Int

// Before reports whether node a comes before node b.
func (o Order) Before(a, b int) bool { return o[b].Bit(a) == 1 }

// Sort returns the order of the nodes, or an error that names a cycle.
func Sort(nodes []Node) (Order, error) {
	edges, err := Edges(nodes)
	if err != nil {
		return nil, err
	}
	order := make(Order, len(nodes))
	var path []string
	var visit func(i int) error
	visit = func(i int) error {
		if order[i] != nil {
			return nil
		}
		if start := slices.Index(path, nodes[i].Name); start >= 0 {
			return fmt.Errorf("the steps form a cycle: %s after %s", strings.Join(path[start:], " after "), nodes[i].Name)
		}
		path = append(path, nodes[i].Name)
		earlier := new(big.Int)
		for _, before := range edges[i] {
			if err := visit(before); err != nil {
				return err
			}
			earlier.Or(earlier, order[before]).SetBit(earlier, before, 1)
		}
		path = path[:len(path)-1]
		order[i] = earlier
		return nil
	}
	for i := range nodes {
		if err := visit(i); err != nil {
			return nil, err
		}
	}
	return order, nil
}
