package main

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/view"
)

func snapshotCommand() *cobra.Command {
	return group("snapshot", "Take, compare and delete snapshots",
		withSnapshot(snapshotCreateCommand()), snapshotListCommand(), snapshotDiffCommand(), withSnapshot(snapshotDeleteCommand()))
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
	cmd.Long = strings.TrimSpace(cmd.Short + ". VOLUME@SNAPSHOT works too.\n\n" + cmd.Long)
	cmd.Args = func(cmd *cobra.Command, args []string) error { return check(cmd, split(args)) }
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return run(cmd, split(args)) }
	return cmd
}

func snapshotCreateCommand() *cobra.Command {
	return &cobra.Command{
		Use: "create VOLUME[,VOLUME...] NAME", Short: "Take a crash-consistent snapshot", Args: asInUse,
		Long:    "Of several volumes it takes all at one instant, or none.",
		Example: "  cardd snapshot create db monday\n  cardd snapshot create data,wal monday\n  cardd volume create restored --from db@monday",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			if volumes := strings.Split(args[0], ","); len(volumes) > 1 {
				var group []api.ListedSnapshot
				if err := node.Call(cmd.Context(), http.MethodPost, client.Path("snapshots"), api.CreateSnapshots{Volumes: volumes, Name: args[1]}, &group); err != nil {
					return err
				}
				return say(cmd, group, "Snapshot %s of %s was taken at %s.", args[1], strings.Join(volumes, ", "), group[0].Created.Local().Format(time.DateTime))
			}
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
	cmd := &cobra.Command{
		Use: "list [VOLUME]", Short: "List the snapshots of one volume, or of all", Args: asInUse, Aliases: []string{"ls"},
		Long: "List the snapshots of one volume, or of all, those of deleted volumes included. FREES is the\n" +
			"data that deleting only that snapshot would free.",
	}
	filter := addFilterFlag(cmd)
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
		snapshots, err := listSnapshots(cmd.Context(), node, args)
		if err != nil {
			return err
		}
		return reportList(cmd, filter, snapshots, view.Snapshots)
	})
	return cmd
}

// listSnapshots also suits the first release, which lists only by volume, and does not name that.
func listSnapshots(ctx context.Context, node *client.Client, args []string) ([]api.ListedSnapshot, error) {
	if len(args) > 0 {
		snapshots, err := client.Get[[]api.ListedSnapshot](ctx, node, client.Path("volumes", args[0], "snapshots"))
		for i := range snapshots {
			snapshots[i].Volume = args[0]
		}
		return snapshots, err
	}
	snapshots, err := client.Get[[]api.ListedSnapshot](ctx, node, client.Path("snapshots"))
	if !errors.Is(err, client.ErrNoRoute) {
		return snapshots, err
	}
	volumes, err := client.Get[[]api.Volume](ctx, node, client.Path("volumes"))
	snapshots = []api.ListedSnapshot{}
	for _, v := range volumes {
		for _, snapshot := range v.Snapshots {
			snapshots = append(snapshots, api.ListedSnapshot{Volume: v.Name, Snapshot: snapshot})
		}
	}
	return snapshots, err
}

func snapshotDiffCommand() *cobra.Command {
	return &cobra.Command{
		Use: "diff VOLUME@OLD VOLUME@NEW", Short: "List the ranges that changed between two snapshots", Args: asInUse,
		Long: "List sorted ranges that cover every byte in which two snapshots differ. They may be of different\n" +
			"volumes, and in either order. Only the layers' tables are read, so a range may be unchanged.",
		Example: "  cardd snapshot diff db@monday db@tuesday --json",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			query := url.Values{"from": {args[0]}, "to": {args[1]}}
			diff, err := client.Get[api.Diff](cmd.Context(), node, client.Path("snapshots", "diff")+"?"+query.Encode())
			if err != nil {
				return err
			}
			return report(cmd, diff, func(w io.Writer) { view.Diff(w, diff) })
		}),
	}
}

func volumeRollbackCommand() *cobra.Command {
	return addYesFlag(&cobra.Command{
		Use: "rollback NAME SNAPSHOT", Short: "Return a volume to one of its snapshots", Args: asInUse,
		Long: "The volume must not be attached. It keeps its target, serial, size and settings, and every\n" +
			"snapshot. What was written since its last snapshot is lost.",
		Example: "  cardd snapshot create db before-rollback\n  cardd volume rollback db monday --yes",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			snapshot := strings.TrimPrefix(args[1], args[0]+"@")
			if strings.Contains(snapshot, "@") {
				return usageError("%s is no snapshot of %s; clone it with `cardd volume create NEW --from %[1]s`", snapshot, args[0])
			}
			if err := confirm(cmd, "This returns volume %s to %s, and destroys what was written since its last snapshot.", args[0], snapshot); err != nil {
				return err
			}
			var v api.Volume
			if err := node.Call(cmd.Context(), http.MethodPost, client.Path("volumes", args[0], "rollback"), api.Rollback{Snapshot: snapshot}, &v); err != nil {
				return err
			}
			return say(cmd, v, "Volume %s is back at snapshot %s.", v.Name, snapshot)
		}),
	})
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
