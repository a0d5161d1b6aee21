package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
)

func nodeCommand() *cobra.Command {
	return group("node", "Drain, remove and recover nodes", nodeDrainCommand(), nodeRemoveCommand(), nodeRecoverCommand())
}

func nodeDrainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "drain NODE", Short: "Move a node's volumes, cached blocks and initiators to the others", Args: asInUse,
		Long: "Move a node's volumes, journals and cached blocks to the others. Then ask its initiators to log\n" +
			"out, and redirect their logins. List those that stay; the node still takes no work.",
	}
	wait := cmd.Flags().String("wait", "", "give initiators this `TIME` to leave, and fail if any stay (default: 10s, and succeed)")
	undo := cmd.Flags().Bool("undo", false, "let the node take work again, and its initiators return")
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
		drain := func(wait string) error {
			return node.Call(cmd.Context(), http.MethodPost, client.Path("nodes", args[0], "drain"), api.Drain{Undo: *undo, Wait: wait}, nil)
		}
		err := drain(cmp.Or(*wait, api.DrainWait))
		if *wait == "" && errors.Is(err, api.ErrInvalid) { // the first release knows no wait
			err = drain("")
		}
		switch {
		case err != nil && *wait == "" && client.CodeOf(err) == "attached":
			return report(cmd, map[string]any{"ok": true, "warning": err.Error()}, func(w io.Writer) { fmt.Fprintln(w, text.SafeLines(err.Error())) })
		case err != nil:
			return err
		}
		if *undo {
			return say(cmd, nil, "Node %s takes work again.", args[0])
		}
		return say(cmd, nil, "Node %s is drained, until `cardd node drain --undo %[1]s`.", args[0])
	})
	return cmd
}

func nodeRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use: "remove NODE", Short: "Remove a node from the cluster", Args: asInUse,
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			if err := node.Call(cmd.Context(), http.MethodDelete, client.Path("nodes", args[0]), nil, nil); err != nil {
				return err
			}
			return say(cmd, nil, "Node %s is removed.", args[0])
		}),
	}
}

func nodeRecoverCommand() *cobra.Command {
	return addYesFlag(&cobra.Command{
		Use: "recover", Short: "Make this stopped node the only voter, after the quorum is lost for good", Args: asInUse,
		Long: "Make this node the only voter, with the catalog as it last saw it. Stop every node first,\n" +
			"and run this on one of them only. The others rejoin with empty data directories.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			config, err := readConfig(cmd)
			if err != nil {
				return err
			}
			var dir syscall.Stat_t
			if syscall.Stat(config.DataDir, &dir) == nil && int(dir.Uid) != os.Geteuid() {
				return usageError("the node could not read files that this user leaves in %s; run this with sudo -u '#%d'", config.DataDir, dir.Uid)
			}
			if err := confirm(cmd, "This makes %s the only voter. Every other node must be stopped, or two clusters may write to one volume.", config.Node); err != nil {
				return err
			}
			if err := cluster.Recover(config.DataDir, config.Node); err != nil {
				return err
			}
			return say(cmd, nil, "Node %s is the only voter. Start it, then start the others with empty data directories.", config.Node)
		},
	})
}
