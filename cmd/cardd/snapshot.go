package main

import (
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/view"
)

func snapshotCommand() *cobra.Command {
	return group("snapshot", "Take and delete snapshots", withSnapshot(snapshotCreateCommand()), snapshotListCommand(), withSnapshot(snapshotDeleteCommand()))
}

// withSnapshot lets a command for VOLUME NAME take VOLUME@NAME too.
func withSnapshot(cmd *cobra.Command) *cobra.Command {
	split := func(args []string) []string {
		if len(args) == 0 {
			return args
		}
		return append(strings.SplitN(args[0], "@", 2), args[1:]...)
	}
	check, run := cmd.Args, cmd.RunE
	cmd.Long = cmd.Short + ". VOLUME@NAME works too."
	cmd.Args = func(cmd *cobra.Command, args []string) error { return check(cmd, split(args)) }
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return run(cmd, split(args)) }
	return cmd
}

func snapshotCreateCommand() *cobra.Command {
	return &cobra.Command{
		Use: "create VOLUME NAME", Short: "Take a crash-consistent snapshot", Args: asInUse,
		Example: "  cardd snapshot create db monday\n  cardd volume create restored --from db@monday",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			var snapshot api.Snapshot
			path := client.Path("volumes", args[0], "snapshots")
			if err := node.Call(cmd.Context(), http.MethodPost, path, api.CreateSnapshot{Name: args[1]}, &snapshot); err != nil {
				return err
			}
			return say(cmd, snapshot, "Snapshot %s@%s was taken at %s.", args[0], snapshot.Name, snapshot.Created.Local().Format(time.DateTime))
		}),
	}
}

func snapshotListCommand() *cobra.Command {
	return &cobra.Command{
		Use: "list [VOLUME]", Short: "List the snapshots of one volume, or of all", Args: asInUse, Aliases: []string{"ls"},
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) (err error) {
			volumes := make([]api.Volume, 1)
			if len(args) > 0 {
				volumes[0], err = getVolume(cmd, node, args[0])
			} else {
				volumes, err = client.Get[[]api.Volume](cmd.Context(), node, client.Path("volumes"))
			}
			if err != nil {
				return err
			}
			snapshots := view.SnapshotsOf(volumes...)
			return report(cmd, snapshots, func(w io.Writer) { view.Snapshots(w, snapshots) })
		}),
	}
}

func snapshotDeleteCommand() *cobra.Command {
	return addYesFlag(&cobra.Command{
		Use: "delete VOLUME NAME", Short: "Delete a snapshot and merge its layer", Args: asInUse, Aliases: []string{"rm"},
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			if err := confirm(cmd, "This destroys snapshot %s@%s.", args[0], args[1]); err != nil {
				return err
			}
			last, err := follow(cmd, node, http.MethodDelete, client.Path("volumes", args[0], "snapshots", args[1]), nil)
			if err != nil {
				return err
			}
			return say(cmd, last, "Snapshot %s@%s is deleted.", args[0], args[1])
		}),
	})
}

func volumeFlattenCommand() *cobra.Command {
	return &cobra.Command{
		Use: "flatten NAME", Short: "Make a clone independent of its source", Args: asInUse,
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			last, err := follow(cmd, node, http.MethodPost, client.Path("volumes", args[0], "flatten"), nil)
			if err != nil {
				return err
			}
			return say(cmd, last, "Volume %s is flattened.", args[0])
		}),
	}
}
