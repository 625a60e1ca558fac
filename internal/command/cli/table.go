package cli

import (
	"errors"
	"fmt"

	"golang.org/x/text/encoding/htmlindex"

	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
)

// tableOf reads the template of a CSV file. It gives nil for a file that has none.
func tableOf(file File) (*txfile.Table, error) {
	if file.Template == "" {
		return nil, nil //nolint:nilnil // See above.
	}
	table := &txfile.Table{Decimal: txfile.Decimal(file.Decimal)}
	switch table.Decimal {
	case "", txfile.DecimalPoint, txfile.DecimalComma:
	default:
		return nil, fmt.Errorf("--decimal is %.40q: use point or comma", file.Decimal)
	}
	if file.Encoding != "" {
		var err error
		if table.Encoding, err = htmlindex.Get(file.Encoding); err != nil {
			return nil, fmt.Errorf("--encoding is %.40q: use a name such as utf-8, windows-1250, macintosh, shift_jis or gbk",
				file.Encoding)
		}
	}
	if file.Template == "-" && file.Path == "-" {
		return nil, errors.New("standard input cannot be both the template and the rows: put one of them in a file")
	}
	in, err := openInput(file.Template, file.Stdin)
	if err != nil {
		return nil, fmt.Errorf("--template: %w", err)
	}
	defer in.close()
	if table.Template, err = txfile.ReadTemplate(in.name, in); err != nil {
		return nil, fmt.Errorf("the template %w; nothing was submitted", err)
	}
	return table, nil
}
