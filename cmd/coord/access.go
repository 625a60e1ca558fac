package main

import (
	"fmt"

	"github.com/spf13/pflag"

	"github.com/syncpoint-go/syncpoint/internal/command/serve"
)

func registerAccess(flags *pflag.FlagSet, config *serve.Config) {
	config.Access.Register(flags)
	flags.StringVar(&config.Security.File, "nats-config", "",
		"nats-server configuration `FILE` for the embedded NATS, which syncs every write whatever it says")
	flags.StringVar(&config.Security.Cert, "listen-cert", "", "certificate `FILE`, for TLS on the embedded NATS")
	flags.StringVar(&config.Security.Key, "listen-key", "", "private key `FILE` of that certificate")
	flags.StringVar(&config.Security.ClientCA, "listen-ca", "", "take only clients with a certificate from the authorities in this `FILE`")
}

// settleAccess refuses the flags that would be ignored, and leave a server less protected than its owner thinks.
func settleAccess(flags *pflag.FlagSet, config *serve.Config) error {
	external, configured := flags.Changed("nats"), config.Security.File != ""
	for _, rule := range []struct {
		names   []string
		ignored bool
		why     string
	}{
		{
			[]string{"nats-config", "listen-cert", "listen-key", "listen-ca"},
			external,
			"is for the embedded NATS, so it cannot go with --nats",
		},
		{
			[]string{"tlscert", "tlskey", "tlsca", "tlsfirst"},
			!external,
			"needs --nats: TLS on the embedded NATS comes from --listen-cert and --listen-key",
		},
		{
			[]string{"js-domain"},
			!external,
			"needs --nats: the embedded NATS has the streams itself, and takes its domain from --nats-config",
		},
		{[]string{"creds", "nkey"}, !external && !configured, "needs --nats, or --nats-config with the user that it logs in as"},
		{[]string{"user", "password", "token"}, false, ""},
	} {
		for _, name := range rule.names {
			switch {
			case !flags.Changed(name):
			case rule.ignored:
				return fmt.Errorf("--%s %s", name, rule.why)
			case flags.Lookup(name).Value.String() == "":
				return fmt.Errorf("--%s is empty: give it a value, or leave it out", name)
			}
		}
	}
	if configured && !flags.Changed("listen") {
		config.Listen = ""
	}
	config.Access = config.Access.OrEnvironment()
	return nil
}
