package process

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by a release: -ldflags '-X github.com/syncpoint-go/syncpoint/internal/program/process.version=v1.2.3'.
var version string

// Version gives the version that the linker set, or else the one that the go command recorded.
func Version() string {
	recorded := ""
	if info, ok := debug.ReadBuildInfo(); ok {
		recorded = info.Main.Version
	}
	return cmp.Or(version, recorded, "(devel)")
}

// Equip gives a root command --version and shell completion. The command that runs its server, which is
// serve or else the root itself, takes its flags from SYNCPOINT_ variables too. The root must have its
// subcommands and its output already.
func Equip(root *cobra.Command) {
	server, _, _ := root.Find([]string{"serve"})
	takeVariables(server)
	root.Version = fmt.Sprintf("%s (%s, %s/%s)", Version(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	root.InitDefaultCompletionCmd()
	completeValues(root)
	examples := map[string]string{
		"completion": "  source <(%[1]s completion bash)",
		"bash":       "  source <(%[1]s completion bash)",
		"zsh":        "  source <(%[1]s completion zsh)",
		"fish":       "  %[1]s completion fish | source",
		"powershell": "  %[1]s completion powershell | Out-String | Invoke-Expression",
	}
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		for _, command := range append([]*cobra.Command{completion}, completion.Commands()...) {
			if example, ok := examples[command.Name()]; ok {
				command.Example = fmt.Sprintf(example, root.Name())
			}
		}
	}
}

// flagValues has the flags that take one of a few words, in whichever command.
var flagValues = map[string][]string{
	"log-level":  {"debug", "info", "warn", "error"},
	"log-format": {"text", "json"},
	"mode":       {"2pc", "saga"},
	"on-end":     {"wait", "commit", "rollback"},
	"outcome":    {"committed", "rolled_back", "completed", "compensated", "damaged", "pending"},
}

func completeValues(command *cobra.Command) {
	for name, values := range flagValues {
		// It fails only for a flag that the command lacks.
		_ = command.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp))
	}
	if command.Name() == "force" {
		command.ValidArgsFunction = func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
			if len(args) != 1 {
				return nil, cobra.ShellCompDirectiveNoFileComp
			}
			return []string{"commit", "rollback"}, cobra.ShellCompDirectiveNoFileComp
		}
	}
	for _, below := range command.Commands() {
		completeValues(below)
	}
}
