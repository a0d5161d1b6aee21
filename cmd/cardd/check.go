package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/doctor"
	"github.com/cardd/cardd/internal/view"
)

func checkCommand() *cobra.Command {
	return &cobra.Command{
		Use: "check [CONFIG]", Short: "Validate a config and change nothing", Args: asInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			config, err := conf.Load(findConfig(cmd, args))
			if err == nil {
				err = doctor.Credentials(config)
			}
			if err != nil {
				return usageError("%w", err)
			}
			summary := view.Summarize(config)
			return report(cmd, summary, func(w io.Writer) {
				fmt.Fprint(w, "The config is valid.\n\n")
				view.Config(w, summary)
			})
		},
	}
}
