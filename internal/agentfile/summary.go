package agentfile

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/syncpoint-go/syncpoint/internal/sqlop"
)

// Summarize lists the operations with their arguments, for people. It shows no address.
func (f *File) Summarize(out io.Writer) error {
	text := fmt.Sprintf("agent %s on %s, in namespace %s\n\n", f.Name, f.Resource, f.Config.Namespace.OrDefault())
	text += "OPERATION\tARGUMENTS\tREQUIRE ROWS\tFOLLOW-UPS\n"
	for _, o := range f.Operations {
		arguments := o.Required()
		for _, name := range o.FromRow() {
			arguments = append(arguments, "["+name+"]")
		}
		rows := "-"
		if o.RequireRows != nil {
			rows = fmt.Sprint(*o.RequireRows)
		}
		text += fmt.Sprintf("%s\t%s\t%s\t%s\n", o.Name, listOrDash(arguments), rows, listOrDash(followUps(o)))
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if _, err := io.WriteString(table, text); err != nil {
		return err
	}
	return table.Flush()
}

func followUps(o sqlop.Operation) []string {
	var keys []string
	if len(o.Confirm) > 0 {
		keys = append(keys, "confirm")
	}
	if len(o.Cancel) > 0 {
		keys = append(keys, "cancel")
	}
	if len(o.Compensate) > 0 {
		keys = append(keys, "compensate")
	}
	return keys
}

func listOrDash(items []string) string {
	if len(items) == 0 {
		return "-"
	}
	return strings.Join(items, ", ")
}
