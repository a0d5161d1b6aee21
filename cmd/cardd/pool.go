package main

import (
	"errors"
	"io"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/extract"
	"github.com/cardd/cardd/internal/tools/view"
)

func poolCommand() *cobra.Command {
	return group("pool", "Manage the directory or device that holds new layers",
		poolInitCommand(), poolShowCommand(), poolLimitCommand(), poolCheckCommand(), poolAcceptCommand(), poolAdoptCommand(), poolExtractCommand())
}

func poolInitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "init TARGET", Short: "Make an empty block device or NBD export a pool", Args: asInUse,
		Long: "Make the block device or NBD export TARGET a pool. Run it once, on one host; it needs no node\n" +
			"and no config. It refuses a device that holds a file system, a partition table, LVM, RAID or a\n" +
			"pool. A directory needs no such step.",
		Example: "  cardd pool init /dev/mapper/mpatha",
	}
	force := cmd.Flags().Bool("force", false, "destroy whatever the device holds")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		made, err := pool.Init(args[0], *force)
		if err != nil {
			return err
		}
		return say(cmd, made, "%s is pool %s, with %s for volumes. Set `pool: %[1]s` in the config of every node.", made.Path, made.ID, text.Bytes(made.Size))
	}
	return cmd
}

func poolShowCommand() *cobra.Command {
	return &cobra.Command{
		Use: "show", Short: "Show the size of this node's pool, and how much is used and promised", Args: asInUse,
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
			var space api.PoolSpace
			if err := node.Call(cmd.Context(), http.MethodGet, client.Path("pool"), nil, &space); err != nil {
				return err
			}
			return report(cmd, space, func(w io.Writer) { view.Pool(w, space) })
		}),
	}
}

func poolCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "check [TARGET]", Short: "Verify a pool's metadata, and find leaked space", Args: asInUse,
		Long: "Read all the metadata of this node's pool while it serves, and compare it with the catalog. With\n" +
			"TARGET, check that pool against its own description instead, while no node runs; that needs no\n" +
			"config and writes nothing. It fails if anything is damaged. A leak only costs space.",
	}
	free := cmd.Flags().Bool("free-leaks", false, "give leaked space back to a pool on a device")
	show := func(cmd *cobra.Command, found api.PoolCheck) error {
		if err := report(cmd, found, func(w io.Writer) { view.PoolCheck(w, found) }); err != nil || len(found.Problems) == 0 {
			return err
		}
		return errors.New("the pool is damaged; copy out what you need, and see docs/pools.md")
	}
	online := withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
		var found api.PoolCheck
		if err := node.Call(cmd.Context(), http.MethodPost, client.Path("pool", "check"), api.CheckPool{FreeLeaks: *free}, &found); err != nil {
			return err
		}
		return show(cmd, found)
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) == 0:
			return online(cmd, args)
		case *free:
			return usageError("only a node can free leaks; leave TARGET out")
		}
		found, err := extract.Check(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return show(cmd, found)
	}
	return cmd
}

func poolAcceptCommand() *cobra.Command {
	return &cobra.Command{
		Use: "accept", Short: "Take what is at this node's `pool` for a pool of the cluster", Args: asInUse,
		Long: "Take the directory or device that this node has at `pool` now for a pool of the cluster: a new\n" +
			"one, one that has lost its ID, an older copy, or that of a cluster that is gone for good. No layer\n" +
			"is changed, and the layers in earlier pools are still looked for where they were. If the pool is\n" +
			"only not mounted, mount it instead.",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
			var accepted api.Pool
			if err := node.Call(cmd.Context(), http.MethodPost, client.Path("pool", "accept"), nil, &accepted); err != nil {
				return err
			}
			return say(cmd, accepted, "%s is pool %s of this cluster.", accepted.Path, accepted.ID)
		}),
	}
}
