package main

import (
	"cmp"
	"errors"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/setup"
)

// namedConfig is the config that the user named, if any.
func namedConfig(cmd *cobra.Command, args []string) string {
	if len(args) > 0 {
		return args[0]
	}
	flag, _ := cmd.Flags().GetString("config")
	return cmp.Or(flag, os.Getenv("CARDD_CONFIG"))
}

// findConfig falls back on the system's config, and then on the sample node's.
func findConfig(cmd *cobra.Command, args []string) string {
	if path := namedConfig(cmd, args); path != "" {
		return path
	}
	if _, err := os.Stat(setup.SystemConfig); errors.Is(err, fs.ErrNotExist) {
		if sample, err := setup.SamplePath(); err == nil {
			if _, err := os.Stat(sample); err == nil {
				return sample
			}
		}
	}
	return setup.SystemConfig
}

// readConfig needs no access to the backends and secrets that the config names.
func readConfig(cmd *cobra.Command) (*conf.Config, error) {
	config, err := conf.Read(findConfig(cmd, nil))
	if err != nil {
		return nil, usageError("%w", err)
	}
	return config, nil
}

// withNode adapts a command that talks to a running node.
func withNode(run func(cmd *cobra.Command, node *client.Client, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		config, err := readConfig(cmd)
		if err != nil {
			return err
		}
		return run(cmd, client.New(cmd.Context(), config), args)
	}
}

// follow runs a long operation under a progress bar, and returns its last event.
func follow(cmd *cobra.Command, node *client.Client, method, path string, body any) (last api.Event, _ error) {
	bar := progressBar{label: cmd.Name()}
	defer bar.close()
	err := node.Stream(cmd.Context(), method, path, body, func(e api.Event) {
		bar.update(e)
		last = e
	})
	return last, err
}
