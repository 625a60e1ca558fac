package sqlop

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
)

// rowSet has the rows of one statement, with only the columns that follow-ups name.
type rowSet struct {
	Columns []string `json:"columns"`
	Rows    [][]cell `json:"rows,omitempty"`
}

// sources says where the parameters of an operation's follow-ups get their values.
type sources struct {
	// wanted has the names of those parameters, and given those that the operation's own SQL takes as
	// single values. Both are sorted.
	wanted, given []string
	mayReturnNone bool
	queries       int
}

func sourcesOf(o Operation) sources {
	s := sources{wanted: names(o.followUps()), mayReturnNone: o.MayReturnNone}
	for _, statement := range o.SQL {
		for _, p := range statement.Parameters {
			if !p.List {
				s.given = append(s.given, p.Name)
			}
		}
		if statement.Query {
			s.queries++
		}
	}
	slices.Sort(s.given)
	return s
}

// recall reads the memo. Columns that it lacks, as the work was done under another file or release,
// come from the result's JSON.
func (s sources) recall(memo, result json.RawMessage) (sets []rowSet, err error) {
	var rows []arguments
	if len(memo) > 0 {
		err = json.Unmarshal(memo, &sets)
	}
	if err == nil && len(result) > 0 {
		err = json.Unmarshal(result, &rows)
	}
	if err != nil {
		return nil, fmt.Errorf("the stored result is not rows: %w", err)
	}
	if len(rows) == 0 {
		return sets, nil
	}
	if s.queries > 1 {
		// The JSON does not show where one statement's rows end.
		rows = rows[:1]
	}
	shown := rowSet{Columns: slices.DeleteFunc(slices.Sorted(maps.Keys(rows[0])), func(name string) bool { return !has(s.wanted, name) })}
	for _, row := range rows {
		cells := make([]cell, len(shown.Columns))
		for i, name := range shown.Columns {
			cells[i].JSON = row[name]
		}
		if slices.ContainsFunc(cells, func(c cell) bool { return c.JSON == nil }) {
			break
		}
		shown.Rows = append(shown.Rows, cells)
	}
	if len(sets) == 0 || slices.ContainsFunc(shown.Columns, func(name string) bool { return find(sets, name).set == nil }) {
		// One set must have all the columns that a statement takes row by row.
		if s.queries == 1 {
			sets = nil
		}
		sets = append(sets, shown)
	}
	return sets, nil
}

// column is one of a set.
type column struct {
	set   *rowSet
	index int
}

// find gives the first column of the name.
func find(sets []rowSet, name string) column {
	for i := range sets {
		if index := slices.Index(sets[i].Columns, name); index >= 0 {
			return column{&sets[i], index}
		}
	}
	return column{}
}

// runs are those of one statement of a follow-up. Each parameter has one value, or one for each run.
type runs struct {
	count      int
	parameters [][]value
}

func (r runs) values(run int) []value {
	values := make([]value, len(r.parameters))
	for i, choices := range r.parameters {
		values[i] = choices[min(run, len(choices)-1)]
	}
	return values
}

// plan has a statement run once for each row that it takes a value from.
func (s sources) plan(statement Statement, args arguments, sets []rowSet) (runs, error) {
	columns, each, err := s.choose(statement, args, sets)
	if err != nil {
		return runs{}, err
	}
	plan := runs{count: 1, parameters: make([][]value, len(columns))}
	if each != nil {
		plan.count = len(each.Rows)
	}
	for i, p := range statement.Parameters {
		from := columns[i]
		if from.set == nil {
			v, err := valueFor(p, args[p.Name])
			if err != nil {
				return runs{}, err
			}
			plan.parameters[i] = []value{v}
			continue
		}
		var items []value
		for _, row := range from.set.Rows {
			v, err := valueOfCell(p, row[from.index])
			if err != nil {
				return runs{}, err
			}
			if v.isList {
				items = append(items, v.items...)
			} else {
				items = append(items, v)
			}
		}
		if p.List {
			items = []value{{name: p.Name, use: p, kind: array, isList: true, items: items}}
		} else if len(items) == 0 {
			plan.count = 0
		}
		plan.parameters[i] = items
	}
	return plan, nil
}

// choose gives each parameter's column, or none for its argument, and the set that has several rows.
// A returned column outranks an argument, unless the operation's own SQL took that as a value.
func (s sources) choose(statement Statement, args arguments, sets []rowSet) (columns []column, each *rowSet, err error) {
	columns = make([]column, len(statement.Parameters))
	for i, p := range statement.Parameters {
		from := find(sets, p.Name)
		arg, isArgument := args[p.Name]
		isEmpty := from.set == nil || len(from.set.Rows) == 0
		switch {
		case isEmpty && !isArgument && (from.set == nil || !s.mayReturnNone):
			return nil, nil, missing(p.Name, from.set != nil)
		case from.set == nil, has(s.given, p.Name) && (isEmpty || string(arg) != "null"):
			continue
		case len(from.set.Rows) < 2 || p.List:
		case each != nil && each != from.set:
			return nil, nil, refusal("a statement that finishes or undoes it takes values from two statements " +
				"that both returned several rows: split it")
		default:
			each = from.set
		}
		columns[i] = from
	}
	// A row's values belong together.
	for i, p := range statement.Parameters {
		if each != nil && columns[i].set == nil && !p.List && slices.Contains(each.Columns, p.Name) {
			columns[i] = column{each, slices.Index(each.Columns, p.Name)}
		}
	}
	return columns, each, nil
}

func missing(name string, isColumn bool) error {
	if isColumn {
		return refusal(fmt.Sprintf(":%s is needed to finish or undo it, and no row was returned: "+
			"if that is no reason to refuse, add \"require_rows: any\"", name))
	}
	return refusal(fmt.Sprintf(":%s is needed to finish or undo it, and is neither an argument nor a returned column", name))
}

// Doubts gives the names in follow-ups that could mean two things, with what they are taken to mean.
func (o Operation) Doubts() (doubts []string) {
	s, returned := sourcesOf(o), map[string]int{}
	for _, statement := range o.SQL {
		for _, name := range slices.Compact(slices.Sorted(slices.Values(statement.Returns))) {
			returned[name]++
		}
	}
	for _, name := range s.wanted {
		switch {
		case returned[name] > 0 && has(s.given, name):
			doubts = append(doubts,
				fmt.Sprintf(":%s is both an argument of sql and a column that it returns, and the follow-ups get the argument", name))
		case returned[name] > 1:
			doubts = append(doubts, fmt.Sprintf("several statements return :%s, and the follow-ups get only the rows of the first", name))
		}
	}
	return doubts
}
