package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/tools/doctor"
	"github.com/cardd/cardd/internal/tools/view"
)

func doctorCommand() *cobra.Command {
	return &cobra.Command{
		Use: "doctor", Short: "Look for what goes wrong in practice, and say how to fix it", Args: asInUse,
		Long: "Check this host's backends, secrets, ports and memory. If the node runs, also check the\n" +
			"network, keys, versions, voters and shared paths of the cluster. Exit 1 if a check fails.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			config, err := readConfig(cmd)
			if err != nil {
				return err
			}
			findings := doctor.Examine(cmd.Context(), config)
			if err := report(cmd, findings, func(w io.Writer) { view.Findings(w, findings) }); err != nil {
				return err
			}
			failed := 0
			for _, f := range findings {
				if !f.OK {
					failed++
				}
			}
			if failed > 0 {
				return fmt.Errorf("%d of %d checks failed", failed, len(findings))
			}
			return nil
		},
	}
}
