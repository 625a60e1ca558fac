package main

import (
	"cmp"
	"os"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/subjects"
)

func doctorCommand() *cobra.Command {
	var (
		deployment doctor.Deployment
		asJSON     bool
	)
	command := &cobra.Command{
		Use:   "doctor",
		Short: "Check a deployment, and say how to mend what is wrong",
		Long: `Check the login, the NATS servers, the streams, the coordinators, the agents and
the unfinished work. It changes nothing.

The exit status is 0 without failures, even with warnings. It is 4 for damage,
3 if something does not answer, and 1 for any other failure.`,
		Example: `  coord doctor
  coord doctor --nats nats://n1:4222 --nats-monitor http://n1:8222,http://n2:8222,http://n3:8222
  coord doctor --json | jq 'select(.level != "ok")'`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			deployment.URLs = cmp.Or(deployment.URLs, os.Getenv("NATS_URL"), nats.DefaultURL)
			deployment.Access = deployment.Access.OrEnvironment()
			var report doctor.Report
			if err := report.Deployment(command.Context(), deployment); err != nil {
				return err
			}
			return report.Print(command.OutOrStdout(), asJSON)
		},
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringVar(&deployment.URLs, "nats", "", "comma-separated `URLS` of NATS (default $NATS_URL, or "+nats.DefaultURL+")")
	flags.StringSliceVar(&deployment.MonitorURLs, "nats-monitor", nil,
		"`URLS` of the servers' monitoring ports, which tell the sync setting, the store's size and the cluster's")
	flags.StringVar((*string)(&deployment.Namespace), "namespace", string(subjects.Default), "`name` of the deployment")
	flags.BoolVar(&asJSON, "json", false, "print one JSON object a finding")
	flags.DurationVar(&deployment.Timeout, "timeout", 5*time.Second, "how long to wait for each answer")
	flags.DurationVar(&deployment.OlderThan, "older-than", 30*time.Second, "the age from which work in doubt or in resync is reported")
	process.RegisterDomain(flags, &deployment.Domain)
	deployment.Access.Register(flags)
	return command
}
