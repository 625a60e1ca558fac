package txfile

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Decimal says which mark starts the fraction in a file's numbers. The zero value leaves it
// open, and a number that could then be read in two ways is refused.
type Decimal string

// The values of [Decimal].
const (
	DecimalPoint Decimal = "point"
	DecimalComma Decimal = "comma"
)

// The parts of a notation are the sign, the whole part, the fraction and the exponent.
var (
	pointNotation = notation(`\.`, `,`)
	commaNotation = notation(`,`, `\.`)
	leadingZero   = regexp.MustCompile(`^[-+]?0[0-9]+([.,][0-9]*)?$`)
)

func notation(decimal, thousands string) *regexp.Regexp {
	grouped := fmt.Sprintf(`[1-9][0-9]{0,2}(?:(?:%s[0-9]{3})+|(?:[ \x{202F}][0-9]{3})+|(?:['’][0-9]{3})+)`, thousands)
	return regexp.MustCompile(fmt.Sprintf(`^(?:\+|(-))?(0|[1-9][0-9]*|%s)?(?:%s([0-9]+))?(?:[eE]([-+]?[0-9]{1,3}))?$`, grouped, decimal))
}

// numberIn gives a cell's number as JSON, with the digits that it has. The separator is the
// file's: spreadsheets that write decimal commas do not separate by commas.
func numberIn(cell string, decimal Decimal, separator string) (string, error) {
	cell = strings.TrimSpace(cell)
	point, pointErr := readNumber(pointNotation, cell)
	comma, commaErr := readNumber(commaNotation, cell)
	switch {
	case decimal == DecimalPoint && point != "", point != "" && point == comma:
		return point, pointErr
	case decimal == DecimalComma && comma != "":
		return comma, commaErr
	case cell == "":
		return "", errors.New("the cell is empty, and the template needs a number")
	case leadingZero.MatchString(cell):
		return "", fmt.Errorf("%.40q is ambiguous: a number has no leading zeros; "+
			"remove them, or leave out `type: number` if it is text", cell)
	case point == "" && comma == "":
		return "", fmt.Errorf("%.40q is not a number: write plain digits such as -1234.50, without a unit", cell)
	case decimal != "":
		return "", fmt.Errorf("%.40q is not a number with a decimal %s, as --decimal says", cell, decimal)
	case comma == "", separator == "," && point != "" && !strings.Contains(cell, ","):
		return point, pointErr
	case point != "":
		return "", fmt.Errorf("%.40q is ambiguous: it is %.40s with --decimal point, and %.40s with --decimal comma; "+
			"give one of the two", cell, point, comma)
	case separator == ",":
		return "", fmt.Errorf("%.40q is ambiguous in a file that commas separate: write a decimal point, or give --decimal comma", cell)
	}
	return comma, commaErr
}

// readNumber gives no digits for a cell that is not in the notation.
func readNumber(notation *regexp.Regexp, cell string) (string, error) {
	parts := notation.FindStringSubmatch(cell)
	if parts == nil || parts[2]+parts[3] == "" {
		return "", nil
	}
	whole := strings.Map(func(c rune) rune {
		if c < '0' || c > '9' {
			return -1
		}
		return c
	}, parts[2])
	exponent, _ := strconv.Atoi(parts[4])
	digits, point := whole+parts[3], len(whole)+exponent
	// From this many digits on, a spreadsheet by itself rounds a number and saves it with an exponent.
	const roundedFrom = 12
	var err error
	if point > len(digits) && point >= roundedFrom {
		err = fmt.Errorf("%.40q may have lost digits, as a spreadsheet rounds long numbers: write all its digits", cell)
	}
	if point < 0 {
		digits, point = strings.Repeat("0", -point)+digits, 0
	}
	digits += strings.Repeat("0", max(0, point-len(digits)))
	if whole = strings.TrimLeft(digits[:point], "0"); whole == "" {
		whole = "0"
	}
	return strings.TrimSuffix(parts[1]+whole+"."+digits[point:], "."), err
}
