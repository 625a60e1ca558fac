package protocol

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
)

func (b *budget) saga(t Transaction) error {
	if len(t.Steps) > MaxSteps {
		return fmt.Errorf("a saga has at most %d steps, not %d", MaxSteps, len(t.Steps))
	}
	if t.LastAgent != "" {
		return errors.New("a saga has no last_agent")
	}
	if t.Function != nil {
		return b.function(*t.Function)
	}
	nodes := make([]payload.Node, len(t.Steps))
	for i, step := range t.Steps {
		nodes[i] = payload.Node{Name: t.StepName(i), After: step.After}
		err := b.step(step)
		switch {
		case strings.ContainsAny(step.Name, ".$"):
			err = errors.New("a step's name has no '.' or '$'")
		case step.Signal != "" && slices.ContainsFunc(t.Steps[:i], func(other Step) bool { return other.Signal == step.Signal }):
			err = fmt.Errorf("another step waits for the signal %.80q, which comes only once", step.Signal)
		}
		if err != nil {
			return fmt.Errorf("step %.80q: %w", nodes[i].Name, err)
		}
	}
	order, err := payload.Sort(nodes)
	if err != nil {
		return err
	}
	pivot := slices.IndexFunc(t.Steps, func(step Step) bool { return step.Pivot })
	for i, step := range t.Steps {
		switch {
		case pivot < 0 || i == pivot:
		case step.Pivot:
			return fmt.Errorf("steps %q and %q are both pivots, and a saga has at most one", nodes[pivot].Name, nodes[i].Name)
		case !order.Before(i, pivot) && !order.Before(pivot, i):
			return fmt.Errorf("step %q comes neither before nor after the pivot %q: give it an after, or add it to the pivot's",
				nodes[i].Name, nodes[pivot].Name)
		}
		if err := checkReferences(step, i, nodes, order); err != nil {
			return fmt.Errorf("step %q: %w", nodes[i].Name, err)
		}
	}
	return nil
}

func (b *budget) function(function Branch) error {
	if err := b.branch(function); err != nil {
		return fmt.Errorf("function: %w", err)
	}
	return nil
}

func (b *budget) step(step Step) error {
	for _, name := range step.After {
		b.bytes += len(name)
	}
	if step.Retry.Tries < 0 {
		return errors.New("retry.tries is negative")
	}
	err := errors.Join(
		checkText("its name", step.Name, MaxNameBytes), checkDuration("timeout", step.Timeout),
		checkDuration("retry.initial", step.Retry.Initial), checkDuration("retry.max", step.Retry.Max),
		checkDuration("sleep", step.Sleep), checkText("its signal", step.Signal, MaxNameBytes),
		checkJSON("the values of when", step.When), step.encodeErr,
	)
	b.bytes += len(step.When)
	switch kinds := kindsOf(step); {
	case err != nil:
		return err
	case len(kinds) > 1:
		return fmt.Errorf("it has both %s and %s", kinds[0], kinds[1])
	case len(step.Branches) == 0 && len(step.Undo) > 0:
		return errors.New("undo goes with branches; an operation is undone by its agent's compensation")
	case step.Waits() && (step.Pivot || step.Retry != Retry{}):
		return errors.New("a sleep or a signal has no effect, so it is neither a pivot nor retried")
	case step.Waits():
		return b.spend(0)
	case step.Function != nil:
		return b.function(*step.Function)
	case len(step.Branches) == 0:
		return b.branch(Branch{Agent: step.Agent, Op: step.Op, Args: step.Args})
	}
	return errors.Join(b.branches(step.Branches), b.branches(step.Undo))
}

// kindsOf lists the kinds of work that the step specifies. A valid step has only one.
func kindsOf(step Step) (kinds []string) {
	add := func(has bool, kind string) {
		if has {
			kinds = append(kinds, kind)
		}
	}
	add(step.Agent != "" || step.Op != "" || step.Args != nil, "an operation")
	add(len(step.Branches) > 0, "branches")
	add(step.Function != nil, "a function")
	add(step.Sleep != 0, "a sleep")
	add(step.Signal != "", "a signal")
	return kinds
}

func checkReferences(step Step, self int, nodes []payload.Node, order payload.Order) error {
	calls := slices.Concat([]Branch{{Args: step.Args}, {Args: step.When}, *cmp.Or(step.Function, &Branch{})}, step.Branches, step.Undo)
	for i, call := range calls {
		names, err := payload.References(call.Args)
		if err != nil {
			return err
		}
		undoes := i >= len(calls)-len(step.Undo)
		for _, name := range names {
			switch target := slices.IndexFunc(nodes, func(node payload.Node) bool { return node.Name == name }); {
			case target < 0:
				return fmt.Errorf("it uses the result of the unknown step %.80q", name)
			case !order.Before(target, self) && (target != self || !undoes):
				return fmt.Errorf("it uses the result of step %q, which does not come before it", name)
			}
		}
	}
	return nil
}

func (b *budget) messages(messages []Message) error {
	for i, message := range messages {
		if err := b.message(message); err != nil {
			return fmt.Errorf("message %d: %w", i+1, err)
		}
	}
	return nil
}

func (b *budget) message(m Message) error {
	switch {
	case m.encodeErr != nil:
		return m.encodeErr
	case m.Subject == "":
		return errors.New("subject is missing")
	case m.Data != nil && m.Bytes != nil:
		return errors.New("it has both data and bytes")
	}
	// Bytes count as they are stored, in base64, and texts as if every character needed an escape.
	size := 2*len(m.Subject) + len(m.Data) + len(m.Bytes)*4/3
	for name, value := range m.Header {
		size += 2*(len(name)+len(value)) + 8
		if name == "" || strings.ContainsFunc(name, isForbiddenInHeaderName) {
			return fmt.Errorf("%.80q cannot be the name of a header", name)
		}
		if strings.HasPrefix(strings.ToLower(name), "nats-") {
			return fmt.Errorf("the header %.80q would steer JetStream, and is not allowed", name)
		}
		if strings.ContainsFunc(value, func(c rune) bool { return c < ' ' }) {
			return fmt.Errorf("the header %.80q has a line break or a control character", name)
		}
	}
	return errors.Join(b.spend(size), checkJSON("data", m.Data))
}

func isForbiddenInHeaderName(c rune) bool {
	return c <= ' ' || c > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, c)
}
