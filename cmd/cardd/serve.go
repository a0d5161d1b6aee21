package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/parcel"
	"github.com/cardd/cardd/internal/daemon/service"
	"github.com/cardd/cardd/internal/tools/setup"
)

func serveCommand() *cobra.Command {
	return &cobra.Command{
		Use: "serve [CONFIG]", Short: "Run a node", Args: asInUse,
		Long: "Run a node until SIGTERM or Ctrl-C. SIGHUP reads the config again; a config with a mistake\n" +
			"is logged and changes nothing.\n\n" +
			"With no config, run one node on loopback with a sample volume, kept in\n" +
			"~/.local/state/cardd/sample. Other commands find it unless /etc/cardd/cardd.yaml exists.",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			path := namedConfig(cmd, args)
			sample := path == ""
			if sample {
				if path, err = setup.WriteSample(); err != nil {
					return err
				}
			}
			config, err := loadConfig(path)
			if err != nil {
				return err
			}
			return service.Run(cmd.Context(), config, buildVersion(), func() {
				if sample {
					fmt.Fprint(cmd.OutOrStdout(), setup.SampleGuide(config))
				}
			})
		},
	}
}

func porterCommand() *cobra.Command {
	return &cobra.Command{
		Use: parcel.PorterCommand, Short: "Hold a stopped node's sessions for its next process", Args: asInUse, Hidden: true,
		RunE: func(cmd *cobra.Command, _ []string) error { return parcel.Porter(cmd.Context()) },
	}
}
