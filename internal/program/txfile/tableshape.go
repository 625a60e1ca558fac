package txfile

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// shape is what the rows so far tell of the next.
type shape struct {
	// width is the number of cells in the first row.
	width int
	rows  int
	// sums adds up each of the template's columns. It serves only to recognize a row of totals.
	sums []float64
}

// checkShape refuses a row whose cells may be in the wrong columns, and one that is not data.
func (s *sheet) checkShape(r record) error {
	const remedy = "put a cell that contains %q in quotes"
	named, separator := s.header.filled(), s.header.separator
	if _, found := locateColumns(s.Template.columns, r.cells); found == len(s.Template.columns) {
		return errorAt(r.line, "row %d names the columns, as row %d does: a file has one header, so remove the other", r.row, s.header.row)
	}
	switch {
	case strings.HasPrefix(r.cells[0], "```") && len(r.cells) == 1:
		return errorAt(r.line, codeFence)
	case len(r.cells) < named:
		return r.errorIn(len(r.cells), s.header.cells[len(r.cells)],
			"the row ends before this column: it has %d of %d cells, separated by %q", len(r.cells), named, separator)
	case r.filled() > named:
		return r.errorIn(r.filled()-1, "", "%.40q is beyond the header's last column: name its column, or "+remedy,
			r.cells[r.filled()-1], separator)
	case len(r.cells) > len(s.header.cells) && !s.isPadded(r):
		return r.errorIn(len(s.header.cells), "",
			"the row has %d cells and the header %d, so its cells may have shifted: remove the separators at its end, or "+remedy,
			len(r.cells), len(s.header.cells), separator)
	}
	if s.shape.rows == 0 {
		s.shape.width = len(r.cells)
	}
	if s.isTotal(r) {
		return errorAt(r.line, "row %d looks like a total of the rows above it, not a transaction: "+
			"remove it, or if it is one, move it up and fill its empty cells", r.row)
	}
	s.shape.rows++
	for i, index := range s.header.places {
		s.shape.sums[i] += s.amountIn(r.cells[index])
	}
	return nil
}

var splitNumber = regexp.MustCompile(`^[-+]?[1-9][0-9]{0,2},[0-9]{3}(\.[0-9]+)?$`)

// isPadded reports whether the empty cells by which a row is longer than the header are a habit
// of its writer. They may also have been pushed out, as by 1,234 without quotes.
func (s *sheet) isPadded(r record) bool {
	if s.shape.rows > 0 {
		return len(r.cells) == s.shape.width
	}
	return !slices.ContainsFunc(s.header.places, func(index int) bool {
		return splitNumber.MatchString(r.cells[index] + s.header.separator + r.cells[index+1])
	})
}

var totalLabel = regexp.MustCompile(`(?i)^((grand|sub)[ -]?)?(total[es]?|totaal|sum|summe|summa|suma|somme|gesamt(summe)?|` +
	`合计|合計|итого) ?:?$`)

// isTotal requires two of three signs: a label such as Total, empty cells, and the sum of a column. One
// sign is not enough, since a payee may be called Total, and an amount may equal the sum of the earlier
// amounts.
func (s *sheet) isTotal(r record) bool {
	cells := r.cells[:s.header.filled()]
	first := slices.IndexFunc(cells, func(cell string) bool { return strings.TrimSpace(cell) != "" })
	labelled := totalLabel.MatchString(strings.TrimSpace(cells[first]))
	if labelled && slices.Contains(cells, "") {
		return true
	}
	onlyNumbers := func() bool {
		return !slices.ContainsFunc(cells, func(cell string) bool { return cell != "" && s.amountIn(cell) == 0 })
	}
	if !labelled && (first == 0 || s.shape.rows < 2 || !onlyNumbers()) {
		return false
	}
	for i, index := range s.header.places {
		if sum := s.shape.sums[i]; sum != 0 && math.Abs(s.amountIn(cells[index])-sum) <= 0.005+math.Abs(sum)*1e-9 {
			return true
		}
	}
	return false
}

// amountIn is zero for a cell that is not a number.
func (s *sheet) amountIn(cell string) float64 {
	if cell == "" || !strings.ContainsAny(cell[:1], "0123456789+-.,") {
		return 0
	}
	digits, _ := numberIn(evenOut(cell), s.Decimal, s.header.separator)
	amount, _ := strconv.ParseFloat(digits, 64)
	return amount
}
