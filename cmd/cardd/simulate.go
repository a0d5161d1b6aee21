package main

import (
	"fmt"
	"io"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/leaf/trace"
)

func simulateCommand() *cobra.Command {
	var (
		s                     coop.Simulation
		sizes                 []string
		workingSet, blockSize = conf.Size(256 << 20), conf.Size(4 << 10)
		plot                  string
	)
	cmd := &cobra.Command{
		Use:   "simulate TRACE",
		Short: "Size a cache by playing a block trace through a simulated cluster",
		Long: "Runs the daemon's own policy and replacement code on a trace, for every combination of the lists given.\n" +
			"It prints where the blocks read were found, beside the misses of one ideal cache as large as all nodes together.\n\n" +
			"TRACE is a CloudPhysics, MSR Cambridge or ARC file, plain or compressed, or a built-in workload:\n" +
			"synthetic:loop, clustered, scan, uniform, zipf, image or second-reader.",
		Example: "  cardd simulate vm.csv.gz --nodes 1,4 --memory 1GiB,4GiB --svg sizes.svg\n" +
			"  cardd simulate synthetic:loop --replacement lru,pattern",
		Args: asInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			s.Trace, s.WorkingSet, s.BlockSize = args[0], int64(workingSet), int(blockSize)
			for _, text := range sizes {
				size, err := conf.ParseSize(text)
				if err != nil {
					return usageError("--memory: %v", err)
				}
				s.Memory = append(s.Memory, int64(size))
			}
			if err := s.Check(); err != nil {
				return usageError("%v", err)
			}
			if plot != "" && sameFile(plot, s.Trace) {
				return usageError("--svg names the trace itself; choose another file")
			}
			results, err := coop.Simulate(cmd.Context(), s)
			if err != nil {
				return err
			}
			if err := report(cmd, results, func(w io.Writer) { printSimulation(w, results) }); err != nil || plot == "" {
				return err
			}
			return os.WriteFile(plot, plotSimulation(s.Trace, results), 0o644)
		},
	}
	flags := cmd.Flags()
	flags.IntSliceVar(&s.Nodes, "nodes", nil, "`LIST` of cluster sizes, from 1 to 1000 (default 1)")
	flags.StringSliceVar(&sizes, "memory", []string{"32MiB", "128MiB", "512MiB", "2GiB"}, "`LIST` of cache sizes for each node")
	flags.StringSliceVar(&s.Policies, "policy", nil, "`LIST` of none, local, hdc, hscc and gms (default: as the daemon)")
	flags.StringSliceVar(&s.Replacements, "replacement", nil, "`LIST` of lru, s3fifo and pattern (default: as the daemon)")
	flags.Var(sizeFlag(&blockSize), "block-size", "the unit of caching")
	flags.IntVar(&s.Associativity, "associativity", 0, "blocks in a set (default: as the daemon)")
	flags.IntVar(&s.Consecutive, "consecutive", 0, "neighbouring blocks that share a set (default: as the daemon)")
	flags.IntVar(&s.Readers, "readers", 0, "treat the volume as a read-only image that `N` nodes read in step")
	flags.StringVar(&s.Format, "format", "auto", "the trace's `FORMAT`: "+trace.Formats)
	flags.IntVar(&s.Limit, "limit", 0, "take only the first `N` requests of the file")
	flags.Var(sizeFlag(&workingSet), "working-set", "the size of a built-in workload")
	flags.StringVar(&plot, "svg", "", "also plot the share read from the disk into `FILE`")
	cmd.AddCommand(simulateBankCommand())
	return cmd
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

func printSimulation(w io.Writer, results []coop.SimulationResult) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NODES\tMEMORY\tPOLICY\tREPLACEMENT\tLOCAL\tPEER\tDISK\tLRU\tS3-FIFO\tOPTIMUM")
	for _, r := range results {
		fmt.Fprintf(table, "%d\t%v\t%s\t%s", r.Nodes, conf.Size(r.Memory), r.Policy, r.Replacement)
		for _, share := range []float64{r.Local, r.Peer, r.Disk, r.LRU, r.S3FIFO, r.Optimum} {
			fmt.Fprintf(table, "\t%.1f%%", 100*share)
		}
		fmt.Fprintln(table)
	}
	table.Flush()
	fmt.Fprintf(w, "\nShares of %d blocks read. The last three are the misses of one ideal cache of NODES x MEMORY.\n", results[0].Blocks)
}
