package format

import (
	"slices"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Term is a value by which a result can be searched for. The index stores terms, so the letters of their kinds
// must never change.
type Term struct {
	Kind byte
	Text string
}

// The kinds of a [Term].
const (
	termLabel = 'l'
	termSaga  = 'f'
	termOp    = 'o'
	termAgent = 'a'
	termState = 's'
)

// AppendTerms appends the distinct terms of a result to terms.
func AppendTerms(terms []Term, r *protocol.Result) []Term {
	start := len(terms)
	add := func(kind byte, text string) {
		if text != "" && !slices.Contains(terms[start:], Term{kind, text}) {
			terms = append(terms, Term{kind, text})
		}
	}
	addCalls := func(agent, op string, more []protocol.Branch) {
		add(termAgent, agent)
		add(termOp, op)
		for _, call := range more {
			add(termAgent, call.Agent)
			add(termOp, call.Op)
		}
	}
	add(termState, string(r.State))
	for _, pair := range r.Labels.Pairs() {
		add(termLabel, pair)
	}
	for i := range r.Branches {
		addCalls(r.Branches[i].Agent, r.Branches[i].Op, r.Branches[i].More)
	}
	for i := range r.Steps {
		step := &r.Steps[i]
		addCalls(step.Agent, step.Op, step.Branches)
		if step.Name == protocol.FunctionStep {
			add(termSaga, step.Op)
		}
		if !r.Finished && step.State != protocol.StateCompleted && step.State != protocol.StateCompensated {
			add(termState, string(step.State))
		}
	}
	return terms
}

// TermsOf returns the terms that a filter asks for. Terms that are likely to be rare come first.
func TermsOf(filter protocol.Filter) (terms []Term) {
	for _, pair := range filter.Labels.Pairs() {
		terms = append(terms, Term{termLabel, pair})
	}
	terms = append(terms,
		Term{termSaga, filter.Saga}, Term{termOp, filter.Op}, Term{termAgent, filter.Agent}, Term{termState, string(filter.State)})
	return slices.DeleteFunc(terms, func(term Term) bool { return term.Text == "" })
}
