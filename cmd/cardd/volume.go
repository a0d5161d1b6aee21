package main

import (
	"io"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/view"
)

func volumeCommand() *cobra.Command {
	return group("volume", "Create, change and delete volumes",
		volumeCreateCommand(), listCommand("List the volumes", "volumes", view.Volumes), withLibvirt(volumeShowCommand()),
		volumeSetCommand(), volumeResizeCommand(), volumeMoveCommand(), volumeEvictCommand(), volumeAdmitCommand(),
		volumeRenameCommand(), withSnapshot(volumeRollbackCommand()), volumeDeleteCommand(),
		volumeFlattenCommand(), volumeImportCommand(), volumeExportCommand(), volumeVerifyCommand(), volumeRecoverCommand())
}

func getVolume(cmd *cobra.Command, node *client.Client, name string) (api.Volume, error) {
	return client.Get[api.Volume](cmd.Context(), node, client.Path("volumes", name))
}

func volumeCreateCommand() *cobra.Command {
	var request api.CreateVolume
	cmd := &cobra.Command{
		Use: "create NAME", Short: "Create a volume or a clone", Args: asInUse,
		Long: "Create a volume on a new sparse file, or on a file, device or NBD export that exists. An\n" +
			"existing file is never shrunk or overwritten. With --from, create a clone whose top layer\n" +
			"is a new qcow2 file, and which inherits the allow list, CHAP and labels of its source, unless\n" +
			"flags give others. A path must lie under the pool, or in a directory that holds a backend\n" +
			"named in the config.",
		Example: "  cardd volume create db --size 100GiB\n" +
			"  cardd volume create debian --backend /mnt/nfs/cardd/debian.qcow2 --format qcow2 --read-only\n" +
			"  cardd volume create vm1 --from debian",
	}
	flags := cmd.Flags()
	flags.StringVar(&request.Backend, "backend", "", "the `PATH` of a file or device, or nbd://HOST:PORT[/EXPORT] (default: a new file in the pool)")
	flags.Var(sizeFlag(&request.Size), "size", "the volume's size, such as 100GiB")
	flags.StringVar(&request.From, "from", "", "clone this `VOLUME[@SNAPSHOT]`")
	flags.StringVar(&request.Format, "format", "", "the backend's `FORMAT`: raw or qcow2 (default raw; a clone is qcow2)")
	flags.BoolVar(&request.ReadOnly, "read-only", false, "serve an image that never changes")
	flags.IntVar(&request.SectorSize, "sector-size", 0, "the logical sector size in `BYTES`: 512 or 4096 (default 512)")
	flags.StringVar(&request.DiskNode, "disk-node", "", "the only `NODE` that can reach the backend")
	flags.BoolVar(&request.TakeOver, "take-over", false, "accept a backend that another cluster has claimed")
	settings := addSettingFlags(cmd)
	flags.BoolVar(&request.NoCHAP, "no-chap", false, "do not inherit the source's CHAP; --allow '' does the same for its allow list")
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, args []string) (err error) {
		request.Name = args[0]
		if request.Settings, err = settings.settings(); err != nil {
			return err
		}
		request.NoAllow = cmd.Flags().Changed("allow") && len(request.Allow) == 0
		request.NoLabels = cmd.Flags().Changed("label") && len(request.Labels) == 0
		if request.Backend, err = absolute(request.Backend); err != nil {
			return err
		}
		var v api.Volume
		if err := node.Call(cmd.Context(), http.MethodPost, client.Path("volumes"), request, &v); err != nil {
			return err
		}
		return say(cmd, v, "Volume %s (%s) is LUN 0 of %s", v.Name, text.Bytes(v.Size), v.Target)
	})
	return cmd
}

func volumeShowCommand() *cobra.Command {
	return &cobra.Command{
		Use: "show NAME", Short: "Show a volume's settings, layers, snapshots and sessions", Args: asInUse,
		Example: "  cardd volume show db\n  cardd volume show db --libvirt --dev vdb >db.xml",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			v, err := getVolume(cmd, node, args[0])
			if err != nil {
				return err
			}
			return report(cmd, v, func(w io.Writer) { view.Volume(w, v) })
		}),
	}
}

func volumeSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "set NAME", Short: "Change a volume's settings while it serves", Args: asInUse,
		Long:    "Change the settings that are given, and keep the others. An empty value restores a default.",
		Example: "  cardd volume set db --iops 3000 --bandwidth 125MiB\n  cardd volume set db --allow 10.0.0.0/24 --policy ''",
	}
	settings := addSettingFlags(cmd)
	cmd.Flags().Bool("no-chap", false, "remove the CHAP credentials")
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
		patch, err := settings.patch(cmd)
		switch {
		case err != nil:
			return err
		case len(patch) == 0:
			return usageError("there is nothing to change; `cardd volume set --help` lists the settings")
		}
		var v api.Volume
		if err := node.Call(cmd.Context(), http.MethodPatch, client.Path("volumes", args[0]), patch, &v); err != nil {
			return err
		}
		return report(cmd, v, func(w io.Writer) { view.Volume(w, v) })
	})
	return cmd
}

func volumeResizeCommand() *cobra.Command {
	return &cobra.Command{
		Use: "resize NAME SIZE", Short: "Grow a volume while it serves", Args: asInUse,
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			size, err := conf.ParseSize(args[1])
			if err != nil {
				return usageError("%w", err)
			}
			var v api.Volume
			if err := node.Call(cmd.Context(), http.MethodPost, client.Path("volumes", args[0], "resize"), api.Resize{Size: size}, &v); err != nil {
				return err
			}
			return say(cmd, v, "Volume %s is now %s.", v.Name, text.Bytes(v.Size))
		}),
	}
}

func volumeMoveCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "move NAME NODE", Short: "Hand a volume to another node", Args: asInUse}
	pin := cmd.Flags().Bool("pin", false, "keep it there, wherever its I/O arrives; a move without --pin ends that")
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
		var v api.Volume
		if err := node.Call(cmd.Context(), http.MethodPost, client.Path("volumes", args[0], "move"), api.Move{Node: args[1], Pin: *pin}, &v); err != nil {
			return err
		}
		return say(cmd, v, "Node %s owns volume %s.", v.Owner, v.Name)
	})
	return cmd
}

func volumeRenameCommand() *cobra.Command {
	return &cobra.Command{
		Use: "rename NAME NEW", Short: "Give a volume and its target another name", Args: asInUse,
		Long: "Rename a volume that is not attached, and that no config declares. It keeps its serial, data,\n" +
			"snapshots and settings.",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			var v api.Volume
			if err := node.Call(cmd.Context(), http.MethodPost, client.Path("volumes", args[0], "rename"), api.Rename{Name: args[1]}, &v); err != nil {
				return err
			}
			return say(cmd, v, "Volume %s is now %s, LUN 0 of %s", args[0], v.Name, v.Target)
		}),
	}
}

func volumeDeleteCommand() *cobra.Command {
	cmd := addYesFlag(&cobra.Command{
		Use: "delete NAME", Short: "Delete a volume", Args: asInUse, Aliases: []string{"rm"},
		Long: "Delete a volume that is not attached, with its snapshots. Only files that cardd created are removed.",
	})
	keep := cmd.Flags().Bool("keep-snapshots", false, "keep its snapshots as NAME@SNAPSHOT; it may then have clones")
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
		method, path := http.MethodDelete, client.Path("volumes", args[0])
		loss, outcome := "its snapshots, and the files that cardd created for it", ""
		if *keep {
			method, path = http.MethodPost, client.Path("volumes", args[0], "retire")
			loss, outcome = "with what was written since its last snapshot", " Its snapshots stay."
		}
		if err := confirm(cmd, "This destroys volume %s, %s.", args[0], loss); err != nil {
			return err
		}
		if err := node.Call(cmd.Context(), method, path, nil, nil); err != nil {
			return err
		}
		return say(cmd, nil, "Volume %s is deleted.%s", args[0], outcome)
	})
	return cmd
}

func volumeVerifyCommand() *cobra.Command {
	return &cobra.Command{
		Use: "verify NAME", Short: "Check every byte of a volume's images and snapshots", Args: asInUse,
		Long: "Read every byte of the layers that never change, and compare each layer with its SHA-256.\n" +
			"The first run for a layer records that digest, so run it when an image is new.",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			last, err := follow(cmd, node, http.MethodPost, client.Path("volumes", args[0], "verify"), nil)
			if err != nil {
				return err
			}
			return say(cmd, last, "No change was found in the sealed layers of %s, and their digests are on record.", args[0])
		}),
	}
}

func volumeRecoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "recover NAME", Short: "Accept a lost journal or a replaced layer", Args: asInUse,
		Long: "Serve one volume with what there is: what is left of its write-back journal, and whatever\n" +
			"stands at the paths of its layers now, even if another cluster has claimed it. Writes that were\n" +
			"acknowledged may be missing, so check the file system afterwards.",
	}
	accept := cmd.Flags().Bool("accept-loss", false, "agree to lose the writes that cannot be rebuilt")
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
		if !*accept {
			return usageError("recovery loses acknowledged writes; bring back the journal's holders or the original layer, or add --accept-loss")
		}
		if err := node.Call(cmd.Context(), http.MethodPost, client.Path("volumes", args[0], "recover"), api.Recover{AcceptLoss: true}, nil); err != nil {
			return err
		}
		return say(cmd, nil, "Volume %s is recovered. Check its file system before you use it.", args[0])
	})
	return cmd
}
