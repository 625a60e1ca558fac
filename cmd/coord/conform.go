package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/command/cli"
	"github.com/syncpoint-go/syncpoint/internal/command/conform"
)

func conformCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "conform --agent NAME",
		Short: "Test an agent, in any language, against the protocol",
		Long: `Take the coordinator's place, and drive a running agent through the duties of the
protocol, with records that are repeated, late and out of order.

The agent serves the operations add, read, refuse and fail, which
docs/conformance.md describes. Start it in the namespace of the test, before or
after this command. A namespace that has a coordinator or a journal is refused.

The exit status is 0 if no duty failed, even if some were not tried. It is 1 if
one failed, 2 if the test was refused, and 3 if it could not be finished.`,
		Example: `  coord conform --agent counter
  coord conform --agent counter --restart 'docker restart --signal KILL counter'
  coord conform --agent counter --json | jq 'select(.status == "failed")'`,
		Args: cobra.NoArgs,
	}
	var config conform.Config
	flags := command.Flags()
	flags.StringVar(&config.Agent, "agent", "", "`NAME` of the agent to test")
	restart := flags.String("restart", "",
		"a shell `COMMAND` that kills the agent, starts it again and returns (default: do not try a crash)")
	flags.DurationVar(&config.StartTimeout, "start-timeout", 30*time.Second, "how long to wait for the agent to start, and to restart")
	flags.DurationVar(&config.AnswerTimeout, "answer-timeout", 5*time.Second, "how long to wait for each answer")
	_ = command.MarkFlagRequired("agent")
	asClient(command, func(session *cli.Session, _ []string) error {
		if *restart != "" {
			config.Restart = conform.Shell(*restart)
		}
		return session.Conform(command.Context(), config)
	})
	namespace := flags.Lookup("namespace")
	namespace.DefValue, namespace.Usage = string(conform.Namespace), "`name` of a namespace that no deployment uses"
	_ = namespace.Value.Set(namespace.DefValue)
	flags.Lookup("connect-timeout").Usage = "how long to wait for NATS; 0 waits for ever"
	return command
}
