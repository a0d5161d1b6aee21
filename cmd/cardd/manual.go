package main

import (
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use: "manual DIR", Short: "Write the man pages to a directory", Args: asInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			eachCommand(cmd.Root(), func(c *cobra.Command) { c.DisableAutoGenTag = true })
			return doc.GenManTree(cmd.Root(), &doc.GenManHeader{Section: "1", Source: "cardd " + buildVersion(), Manual: "cardd manual"}, args[0])
		},
	}
}
