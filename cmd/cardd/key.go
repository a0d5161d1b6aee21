package main

import (
	"net/http"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
)

func keygenCommand() *cobra.Command {
	return &cobra.Command{
		Use: "keygen", Short: "Print a new cluster key", Args: asInUse,
		Example: "  (umask 077; cardd keygen > cluster.key)",
		RunE: func(cmd *cobra.Command, _ []string) error {
			key := peer.GenerateKey()
			return say(cmd, api.RotateKey{Key: key}, "%s", key)
		},
	}
}

func keyCommand() *cobra.Command {
	return group("key", "Manage the cluster key", &cobra.Command{
		Use: "rotate FILE", Short: "Move every node to the key in FILE, without downtime", Args: asInUse,
		Example: "  (umask 077; cardd keygen > new.key)\n  cardd key rotate new.key",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			key, err := text.ReadSecret(args[0])
			if err != nil {
				return usageError("%w; write a key to it with `cardd keygen`", err)
			}
			if err := node.Call(cmd.Context(), http.MethodPut, client.Path("key"), api.RotateKey{Key: key}, nil); err != nil {
				return err
			}
			return say(cmd, nil, "Every node now uses the new key. Give %s to new nodes, and copy it over any key_file that a node cannot write.", args[0])
		}),
	})
}
