package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/pool"
)

func imageCommand() *cobra.Command {
	var unserved bool
	repair := &cobra.Command{
		Use: "repair FILE", Short: "Make a qcow2 layer that a crash left open readable to QEMU", Args: asInUse,
		Long: "Make a qcow2 layer that a crash left open readable to QEMU, and likewise its backing files.\n" +
			"This moves the layer's log into its tables, with every flushed write, and frees leaked clusters.\n" +
			"A file that was closed in order is not changed, and one that is in use is refused. cardd itself\n" +
			"needs no repair. Where locks do not reach other hosts, as on a block device or on NFS with nolock\n" +
			"or local_lock, it takes --not-served.",
		Example: "  cardd image repair /mnt/nfs/cardd/vm1-5f3a9c0e.qcow2",
		RunE: func(cmd *cobra.Command, args []string) error {
			repaired, err := pool.RepairChain(args[0], unserved)
			if err != nil {
				return err
			}
			return report(cmd, map[string][]string{"repaired": repaired}, func(w io.Writer) {
				for _, path := range repaired {
					fmt.Fprintf(w, "Repaired %s.\n", path)
				}
				if len(repaired) == 0 {
					fmt.Fprintf(w, "%s needs no repair.\n", args[0])
				}
			})
		},
	}
	repair.Flags().BoolVar(&unserved, "not-served", false, "state that no node on any host has it open; if one has, the repair corrupts it")
	return group("image", "Work on the files of layers, with no node", repair)
}
