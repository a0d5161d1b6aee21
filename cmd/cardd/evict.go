package main

import (
	"net/http"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/client"
)

func volumeEvictCommand() *cobra.Command {
	return &cobra.Command{
		Use: "evict NAME [INITIATOR]", Short: "End a volume's sessions on every node, and free it", Args: asInUse,
		Long: "End the sessions of a volume, or only those of INITIATOR, and return once none of their writes\n" +
			"can land. That initiator, or else the holder of an exclusive volume, stays out until\n" +
			"`cardd volume admit`. Other initiators may log in again at once.",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			var v api.Volume
			if err := node.Call(cmd.Context(), http.MethodPost, client.Path("volumes", args[0], "evict"), api.Initiator{Initiator: append(args, "")[1]}, &v); err != nil {
				return err
			}
			if len(v.Evicted) == 0 {
				return say(cmd, v, "The sessions of volume %s have ended. Their initiators may log in again.", v.Name)
			}
			return say(cmd, v, "Volume %s keeps %q out, until `cardd volume admit %[1]s INITIATOR`.", v.Name, v.Evicted)
		}),
	}
}

func volumeAdmitCommand() *cobra.Command {
	return &cobra.Command{
		Use: "admit NAME INITIATOR", Short: "Let an evicted initiator log in again", Args: asInUse,
		Long: "Let an evicted initiator log in again. First make sure that its old session is gone, as after\n" +
			"a reboot: one that reconnects sends the writes that it still has.",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			var v api.Volume
			if err := node.Call(cmd.Context(), http.MethodPost, client.Path("volumes", args[0], "admit"), api.Initiator{Initiator: args[1]}, &v); err != nil {
				return err
			}
			return say(cmd, v, "%q may log in to volume %s.", args[1], v.Name)
		}),
	}
}
