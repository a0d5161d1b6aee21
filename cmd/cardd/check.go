package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/tools/doctor"
	"github.com/cardd/cardd/internal/tools/view"
)

func checkCommand() *cobra.Command {
	return &cobra.Command{
		Use: "check [CONFIG]", Short: "Validate a config and change nothing", Args: asInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			config, err := loadWith(conf.Load, findConfig(cmd, args))
			if err != nil {
				return err
			}
			if err := doctor.Formats(config); err != nil {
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

// loadConfig loads the config of a node that is to run.
func loadConfig(path string) (*conf.Config, error) { return loadWith(conf.LoadToServe, path) }

// loadWith also checks the files that the config names.
func loadWith(load func(string) (*conf.Config, error), path string) (*conf.Config, error) {
	config, err := load(path)
	if err == nil {
		err = doctor.Credentials(config)
	}
	if err != nil {
		return nil, usageError("%w", err)
	}
	return config, nil
}
