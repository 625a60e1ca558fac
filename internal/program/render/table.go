package render

import "strings"

// Cell is one entry of a table. Its text is escaped when it is written.
type Cell struct {
	Text  string
	Style Style
}

// Table aligns rows a batch at a time, so that a long list needs no more memory than a page.
// Columns never shrink from one batch to the next.
type Table struct {
	printer *Printer
	indent  string
	widths  []int
	rows    [][]Cell
}

// Table starts a table. Without headings it has no first row of its own.
func (p *Printer) Table(indent string, headings ...string) *Table {
	t := &Table{printer: p, indent: indent}
	if len(headings) > 0 {
		cells := make([]Cell, len(headings))
		for i, heading := range headings {
			cells[i] = Cell{heading, Faint}
		}
		t.Add(cells...)
	}
	return t
}

// Add appends a row.
func (t *Table) Add(cells ...Cell) {
	const batch = 1000
	for i := range cells {
		cells[i].Text = Escape(cells[i].Text)
		if i == len(t.widths) {
			t.widths = append(t.widths, 0)
		}
		t.widths[i] = max(t.widths[i], columns(cells[i].Text))
	}
	if t.rows = append(t.rows, cells); len(t.rows) >= batch {
		t.Flush()
	}
}

// Flush writes the rows that wait.
func (t *Table) Flush() {
	for _, cells := range t.rows {
		var line strings.Builder
		for i, cell := range cells {
			line.WriteString(t.printer.Paint(cell.Style, cell.Text))
			line.WriteString(strings.Repeat(" ", t.widths[i]-columns(cell.Text)+2))
		}
		t.printer.Linef("%s%s", t.indent, line.String())
	}
	t.rows = nil
}
