package main

import (
	"errors"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/tools/units"
)

func unitsCommand() *cobra.Command {
	return &cobra.Command{
		Use: "units DIR", Short: "Write the order of mounts for systemd, whose generator runs this", Args: asInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			fstab, err := os.ReadFile("/etc/fstab")
			if err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			var config *conf.Config
			path := findConfig(cmd, nil)
			if _, missing := os.Stat(path); missing == nil {
				if config, err = conf.Read(path); err != nil {
					return usageError("%w", err)
				}
			}
			return units.Generate(args[0], config, string(fstab))
		},
	}
}
