package main

import (
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/extract"
)

func poolAdoptCommand() *cobra.Command {
	return &cobra.Command{
		Use: "adopt", Short: "Bring back every volume and snapshot that the pool describes", Args: asInUse,
		Long: "Take over this node's pool after every data_dir was lost, or restored from an older copy, and\n" +
			"bring back its volumes with their names, snapshots, clones, settings and serials. The cluster that\n" +
			"had the pool must be gone for good. A pool keeps no secret, so volumes that had CHAP refuse every\n" +
			"login until they get a new one. If it is cut short, run it again.",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
			var adoption api.Adoption
			if err := node.Call(cmd.Context(), http.MethodPost, client.Path("pool", "adopt"), nil, &adoption); err != nil {
				return err
			}
			return report(cmd, adoption, func(w io.Writer) { printAdoption(w, adoption) })
		}),
	}
}

func printAdoption(w io.Writer, a api.Adoption) {
	fmt.Fprintln(w, text.Safe(fmt.Sprintf("%s is pool %s of this cluster.", a.Pool.Path, a.Pool.ID)))
	if len(a.Volumes)+len(a.KeptSnapshots) == 0 {
		fmt.Fprintln(w, "It describes no volume that the cluster lacks.")
	}
	list := func(what string, names []string) {
		if len(names) > 0 {
			fmt.Fprintf(w, "%s: %s\n", what, text.Safe(strings.Join(names, ", ")))
		}
	}
	list("Adopted", a.Volumes)
	list("Adopted, of deleted volumes", a.KeptSnapshots)
	list("Closed until `cardd volume set NAME --chap-secret-file FILE` gives a new secret", a.NeedSecret)
	list("With `write: back`, so any writes that were still in a journal are lost; check the file systems of", a.MayLackWrites)
	printWarnings(w, a.Warnings)
}

func printWarnings(w io.Writer, warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(w, "Warning:", text.Safe(warning))
	}
}

func poolExtractCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "extract TARGET VOLUME[@SNAPSHOT] FILE", Short: "Copy a volume or snapshot out of a pool, with no node", Args: asInUse,
		Long: "Copy a volume or snapshot from the pool at TARGET to a new, sparse file. This needs no node and\n" +
			"no config, works after a crash and on a pool that was moved, and only reads the pool. Stop the\n" +
			"nodes first, or use `cardd volume export`. An unknown name lists those that the pool has.",
		Example: "  cardd pool extract /mnt/nfs/cardd db@monday db.qcow2",
	}
	format := cmd.Flags().String("format", "", "the file's `FORMAT`: raw or qcow2 (default: qcow2 if FILE ends in .qcow2, else raw)")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		name, snapshot, named := strings.Cut(args[1], "@")
		if name == "" || named && snapshot == "" {
			return usageError("%q names nothing; write VOLUME or VOLUME@SNAPSHOT", args[1])
		}
		if args[0] == "" || args[2] == "" {
			return usageError("TARGET and FILE cannot be empty; name the pool and a new file")
		}
		request := extract.Request{Target: args[0], Volume: name, Snapshot: snapshot, Format: *format}
		if request.Path, err = filepath.Abs(args[2]); err != nil {
			return err
		}
		switch {
		case *format == "" && strings.EqualFold(filepath.Ext(request.Path), ".qcow2"):
			request.Format = "qcow2"
		case *format == "":
			request.Format = "raw"
		case *format != "raw" && *format != "qcow2":
			return usageError("there is no format %q; use raw or qcow2", *format)
		}
		bar := progressBar{label: "extract"}
		result, err := extract.Run(request, func(done, total int64) error {
			bar.update(api.Event{Done: done, Total: total})
			return cmd.Context().Err()
		})
		bar.close()
		if err != nil {
			return err
		}
		return report(cmd, result, func(w io.Writer) {
			fmt.Fprintln(w, text.Safe(fmt.Sprintf("Extracted %s to %s", args[1], result.Path)))
			printWarnings(w, result.Warnings)
		})
	}
	return cmd
}
