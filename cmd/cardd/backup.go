package main

import (
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/view"
)

func backupCommand() *cobra.Command {
	return group("backup", "Keep snapshots in an object store, and restore them",
		backupCreateCommand(), backupListCommand(), backupVerifyCommand(), backupDeleteCommand(), backupRestoreCommand(), backupInitCommand())
}

// withBackup adapts a command whose first argument is VOLUME@SNAPSHOT, and gives it that backup's route.
func withBackup(run func(cmd *cobra.Command, node *client.Client, path string, args []string) error) func(*cobra.Command, []string) error {
	return withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
		volume, snapshot, _ := strings.Cut(args[0], "@")
		if volume == "" || snapshot == "" {
			return usageError("%q names no snapshot; write VOLUME@SNAPSHOT, as `cardd snapshot list` and `cardd backup list` do", args[0])
		}
		return run(cmd, node, client.Path("backups", volume, snapshot), args)
	})
}

func backupCreateCommand() *cobra.Command {
	return &cobra.Command{
		Use: "create VOLUME@SNAPSHOT", Short: "Back a snapshot up", Args: asInUse,
		Long:    "Copy to the store what it lacks of a snapshot, and return when the backup is whole. If this is\ncut off, running it again goes on where it was.",
		Example: "  cardd snapshot create db@monday\n  cardd backup create db@monday",
		RunE: withBackup(func(cmd *cobra.Command, node *client.Client, path string, _ []string) error {
			if _, err := follow(cmd, node, http.MethodPut, path, nil); err != nil {
				return err
			}
			var b api.Backup
			if err := node.Call(cmd.Context(), http.MethodGet, path, nil, &b); err != nil {
				return err
			}
			return say(cmd, b, "Backup %s is whole. It has %s of data, and added %s to the store.", b.Name, text.Bytes(b.Data), text.Bytes(b.Stored))
		}),
	}
}

func backupListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "list [VOLUME]", Short: "List the backups of one volume, or all in the store", Args: asInUse, Aliases: []string{"ls"},
	}
	filter := addFilterFlag(cmd)
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
		var backups []api.Backup
		if err := node.Call(cmd.Context(), http.MethodGet, client.Path("backups"), nil, &backups); err != nil {
			return err
		}
		backups = slices.DeleteFunc(backups, func(b api.Backup) bool { return len(args) > 0 && b.Volume != args[0] && b.Name != args[0] })
		return reportList(cmd, filter, backups, view.Backups)
	})
	return cmd
}

func backupVerifyCommand() *cobra.Command {
	return &cobra.Command{
		Use: "verify VOLUME@SNAPSHOT", Short: "Read all of a backup back, and check it", Args: asInUse,
		RunE: withBackup(func(cmd *cobra.Command, node *client.Client, path string, args []string) error {
			last, err := follow(cmd, node, http.MethodPost, path+"/verify", nil)
			if err != nil {
				return err
			}
			return say(cmd, last, "Backup %s is sound.", args[0])
		}),
	}
}

func backupDeleteCommand() *cobra.Command {
	var request api.DeleteBackup
	cmd := addYesFlag(&cobra.Command{
		Use: "delete VOLUME@SNAPSHOT", Short: "Delete a backup", Args: asInUse, Aliases: []string{"rm"},
		Long: "Delete a backup that no restore reads, and free what no other backup needs. The snapshot stays.",
		RunE: withBackup(func(cmd *cobra.Command, node *client.Client, path string, args []string) error {
			if err := confirm(cmd, "This destroys backup %s.", args[0]); err != nil {
				return err
			}
			if err := node.Call(cmd.Context(), http.MethodDelete, path, request, nil); err != nil {
				return err
			}
			return say(cmd, nil, "Backup %s is deleted.", args[0])
		}),
	})
	cmd.Flags().BoolVar(&request.Force, "force", false, "also if another cluster, such as one that is lost, has not finished restoring it")
	return cmd
}

func backupRestoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "restore VOLUME@SNAPSHOT NAME", Short: "Make a new volume of a backup", Args: asInUse,
		Long: "Make a new volume of a backup, and return once it serves. It reads from the store until its data\n" +
			"has been copied to the pool. It gets the settings that the backup has, with the allow list,\n" +
			"CHAP and schedules; flags change them as for `cardd volume set`.",
		Example: "  cardd backup restore db@monday db\n  cardd backup restore db@monday db-test --schedule '' --allow 10.0.9.0/24",
	}
	settings := addSettingFlags(cmd)
	cmd.Flags().Bool("no-chap", false, "leave out the CHAP credentials")
	cmd.RunE = withBackup(func(cmd *cobra.Command, node *client.Client, path string, args []string) error {
		patch, err := settings.patch(cmd)
		if err != nil {
			return err
		}
		patch["name"] = args[1]
		var v api.Volume
		if err := node.Call(cmd.Context(), http.MethodPost, path+"/restore", patch, &v); err != nil {
			return err
		}
		if v.Existed {
			return say(cmd, v, "Nothing was restored: volume %s exists already, from an earlier restore of %s, and its data is unchanged. "+
				"It still has all that was written to it since. To get the backup's data, restore to another name, or delete %[1]s first.", v.Name, args[0])
		}
		notes := ""
		if v.Restoring != nil {
			notes = " It needs the store until `cardd status` no longer shows it as restoring."
		}
		if len(v.Schedules) > 0 && !cmd.Flags().Changed("schedule") {
			notes += " It has the original's schedules; `cardd volume set " + v.Name + " --schedule ''` ends them."
		}
		return say(cmd, v, "Volume %s (%s) is LUN 0 of %s.%s", v.Name, text.Bytes(v.Size), v.Target, notes)
	})
	return cmd
}

func backupInitCommand() *cobra.Command {
	return addYesFlag(&cobra.Command{
		Use: "init", Short: "Begin anew in a backup store that was emptied", Args: asInUse,
		Long: "A store that has been in use and is empty now is refused, since a directory that is not mounted looks\n" +
			"the same. This accepts it as a new store. A store that was never used does not need it.",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
			if err := confirm(cmd, "If the store is empty only because it is not mounted, this sends backups to the disk beneath it."); err != nil {
				return err
			}
			if err := node.Call(cmd.Context(), http.MethodPost, client.Path("backups", "init"), nil, nil); err != nil {
				return err
			}
			return say(cmd, nil, "The backup store is ready.")
		}),
	})
}
