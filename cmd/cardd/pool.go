package main

import (
	"net/http"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/client"
)

func poolCommand() *cobra.Command {
	return group("pool", "Manage the directory that holds new layers", &cobra.Command{
		Use: "accept", Short: "Take the directory at this node's `pool` for a pool of the cluster", Args: asInUse,
		Long: "Take the directory that this node has at `pool` now for a pool of the cluster: a new one, one\n" +
			"that has lost its ID, or that of a cluster that is gone for good. No layer is changed, and the\n" +
			"layers in earlier pools are still looked for where they were. If the pool is only not mounted,\n" +
			"mount it instead.",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
			var pool api.Pool
			if err := node.Call(cmd.Context(), http.MethodPost, client.Path("pool", "accept"), nil, &pool); err != nil {
				return err
			}
			return say(cmd, pool, "%s is pool %s of this cluster.", pool.Path, pool.ID)
		}),
	}, poolAdoptCommand(), poolExtractCommand())
}
