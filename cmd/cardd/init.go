package main

import (
	"cmp"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/tools/setup"
)

func initCommand() *cobra.Command {
	var plan setup.Plan
	cmd := &cobra.Command{
		Use: "init [CONFIG]", Short: "Write a node's first config and the cluster key", Args: asInUse,
		Long: "Write a node's first config, by default /etc/cardd/cardd.yaml, and print what to run next.\n" +
			"The first node gets a new cluster.key beside its config. With --join, that key must be\n" +
			"there already. No file is ever overwritten.",
		Example: "  cardd init --address 10.0.0.1 --pool /mnt/nfs/cardd\n" +
			"  cardd init --address 10.0.0.2 --pool /mnt/nfs/cardd --join 10.0.0.1",
		RunE: func(cmd *cobra.Command, args []string) error {
			plan.Path = cmp.Or(namedConfig(cmd, args), setup.SystemConfig)
			config, err := setup.Init(plan)
			if err != nil {
				return err
			}
			written := map[string]string{"config": config.Path, "key_file": config.Cluster.KeyFile, "address": config.Cluster.Listen}
			return report(cmd, written, func(w io.Writer) { fmt.Fprint(w, setup.InitGuide(config)) })
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&plan.Node, "node", "", "the node's `NAME` (default: the host name)")
	flags.StringVar(&plan.Address, "address", "", "the `IP` that other nodes and initiators reach (default: this host's first)")
	flags.StringSliceVar(&plan.Join, "join", nil, "the `ADDRESS` of a node of the cluster to join")
	flags.StringVar(&plan.Pool, "pool", "", "the directory, device or NBD export for new volumes, which every node shares (`POOL`)")
	flags.StringVar(&plan.DataDir, "data-dir", "", "the `DIR` for this node's own state")
	flags.Var(sizeFlag(&plan.Memory), "memory", "the size of the RAM cache (default 256MiB)")
	return cmd
}
