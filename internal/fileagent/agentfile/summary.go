package agentfile

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/syncpoint-go/syncpoint/internal/fileagent/httpop"
	"github.com/syncpoint-go/syncpoint/internal/fileagent/sqlop"
)

// Summarize lists the operations with their arguments, for people. It shows no address.
func (f *File) Summarize(out io.Writer) error {
	text := fmt.Sprintf("agent %s on %s, in namespace %s\n\n", f.Name, f.Resource, f.Config.Namespace.OrDefault())
	if f.isService() {
		text += callsTable(f.Calls, f.Resource == natsKey)
	} else {
		text += operationsTable(f.Operations)
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if _, err := io.WriteString(table, text); err != nil {
		return err
	}
	return table.Flush()
}

func operationsTable(operations []sqlop.Operation) string {
	text := "OPERATION\tARGUMENTS\tREQUIRE ROWS\tFOLLOW-UPS\n"
	for _, o := range operations {
		arguments := o.Required()
		for _, name := range o.FromRow() {
			arguments = append(arguments, "["+name+"]")
		}
		rows := "-"
		if o.RequireRows != nil {
			rows = fmt.Sprint(*o.RequireRows)
		}
		keys := followUps(len(o.Confirm) > 0, len(o.Cancel) > 0, len(o.Compensate) > 0)
		text += fmt.Sprintf("%s\t%s\t%s\t%s\n", o.Name, listOrDash(arguments), rows, listOrDash(keys))
	}
	return text
}

func callsTable(calls []httpop.Operation, bySubject bool) string {
	text := "OPERATION\tARGUMENTS\t" + map[bool]string{false: "METHOD", true: "SUBJECT"}[bySubject] + "\tFOLLOW-UPS\n"
	for _, o := range calls {
		keys := followUps(o.Confirm != nil, o.Cancel != nil, o.Compensate != nil)
		target := o.Call.Method
		if bySubject {
			target = o.Call.URL
		}
		text += fmt.Sprintf("%s\t%s\t%s\t%s\n", o.Name, listOrDash(o.Arguments()), target, listOrDash(keys))
	}
	return text
}

func followUps(confirm, cancel, compensate bool) []string {
	var keys []string
	if confirm {
		keys = append(keys, "confirm")
	}
	if cancel {
		keys = append(keys, "cancel")
	}
	if compensate {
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
