package main

import (
	"cmp"
	"errors"
	"net/http"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/transfer"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
)

func checkImageFormat(format string) error {
	if format != "" && format != catalog.Raw && format != catalog.Qcow2 {
		return usageError("there is no format %q; use raw or qcow2", format)
	}
	return nil
}

func volumeImportCommand() *cobra.Command {
	var request api.Import
	cmd := &cobra.Command{
		Use: "import NAME FILE", Short: "Copy an image from this host into the pool", Args: asInUse,
		Long: "Make a new volume of a raw or qcow2 image, which this command reads from a file or a block\n" +
			"device. Holes and runs of zeros take no space. The volume appears only once it is whole.\n" +
			"Backing files are read only with --format qcow2.",
		Example: "  cardd volume import debian debian.qcow2 --read-only\n" +
			"  cardd volume import db /dev/vg0/db --format raw --size 200GiB",
	}
	flags := cmd.Flags()
	format := flags.String("format", "", "the file's `FORMAT`: raw or qcow2 (default: qcow2 if it looks so, else raw)")
	flags.Var(sizeFlag(&request.Size), "size", "the volume's size, if it is to be larger than the image")
	flags.BoolVar(&request.ReadOnly, "read-only", false, "make an image that never changes, to clone from")
	flags.IntVar(&request.SectorSize, "sector-size", 0, "the logical sector size in `BYTES`: 512 or 4096 (default 512)")
	settings := addSettingFlags(cmd)
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, args []string) (err error) {
		if request.Settings, err = settings.settings(); err != nil {
			return err
		}
		path, err := absolute(args[1])
		if err = cmp.Or(err, checkImageFormat(*format)); err != nil {
			return err
		}
		image, err := transfer.OpenImage(path, *format)
		if err != nil {
			return usageError("%w", err)
		}
		defer image.Close()
		bar := progressBar{label: cmd.Name()}
		err = node.Import(cmd.Context(), args[0], request, transfer.Scan(image), bar.update)
		if bar.close(); err != nil {
			return err
		}
		v, err := getVolume(cmd, node, args[0])
		if err != nil {
			return err
		}
		return say(cmd, v, "Volume %s (%s, from a %s image) is LUN 0 of %s", v.Name, text.Bytes(v.Size), image.Format, v.Target)
	})
	return cmd
}

func volumeExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "export VOLUME[@SNAPSHOT] PATH", Short: "Copy a volume or snapshot to a new file", Args: asInUse,
		Long: "Copy a volume or snapshot to a new file, which the node writes. PATH must lie under the\n" +
			"pool, or in a directory that holds a backend named in the config. With --local this command\n" +
			"writes the file, anywhere. If the pool is a device, it does so unasked for any other PATH,\n" +
			"and with --api, or a token that has a label, for every PATH.",
		Example: "  cardd volume export db@monday db.qcow2 --local",
	}
	format := cmd.Flags().String("format", "", "the file's `FORMAT`: raw or qcow2 (default: qcow2 if PATH ends in .qcow2, else raw)")
	local := cmd.Flags().Bool("local", false, "stream the data here, and write the file as this user")
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, args []string) (err error) {
		name, snapshot, named := strings.Cut(args[0], "@")
		if name == "" || named && snapshot == "" {
			return usageError("%q names nothing; write VOLUME or VOLUME@SNAPSHOT", args[0])
		}
		request := api.Export{Snapshot: snapshot, Format: *format}
		if request.Path, err = absolute(args[1]); err != nil {
			return err
		}
		if request.Format == "" && strings.EqualFold(filepath.Ext(request.Path), ".qcow2") {
			request.Format = catalog.Qcow2
		}
		var last api.Event
		if *local = *local || isRemote(cmd); !*local {
			last, err = follow(cmd, node, http.MethodPost, client.Path("volumes", name, "export"), request)
		}
		if *local || errors.Is(err, api.ErrOnlyDownload) {
			last, err = download(cmd, node, name, request)
		}
		if err != nil {
			return err
		}
		return say(cmd, last, "Exported %s to %s", args[0], request.Path)
	})
	return cmd
}

// download writes the file of an export on this host.
func download(cmd *cobra.Command, node *client.Client, name string, request api.Export) (last api.Event, err error) {
	if !filepath.IsAbs(request.Path) {
		return last, usageError("%s is no path; an export writes a new file", request.Path)
	}
	if err := cmp.Or(checkImageFormat(request.Format), transfer.CheckVacant(request.Path)); err != nil {
		return last, err
	}
	bar := progressBar{label: cmd.Name()}
	defer bar.close()
	err = node.Download(cmd.Context(), name, request.Snapshot, func(image transfer.Source) error {
		return transfer.WriteFile(request.Path, cmp.Or(request.Format, catalog.Raw), image, func(done, total int64) error {
			last = api.Event{Done: done, Total: total}
			bar.update(last)
			return cmd.Context().Err()
		})
	})
	last.Finished = err == nil
	return last, err
}
