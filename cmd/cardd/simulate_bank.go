package main

import (
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/tools/banksim"
)

func simulateBankCommand() *cobra.Command {
	e := banksim.Paper()
	cmd := &cobra.Command{
		Use:   "bank",
		Short: "Compare the orders of allocating volunteers' memory under churn",
		Long: "Runs the daemon's allocation and repair decisions on simulated volunteers that come, go and crash.\n" +
			"The defaults are the sizes of the BufferBank paper's experiment, whose figures are shown alongside.",
		Args: asInUse,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := e.Validate(); err != nil {
				return usageError("%v", err)
			}
			outcome, err := banksim.Run(cmd.Context(), e)
			if err != nil {
				return err
			}
			return report(cmd, outcome, func(w io.Writer) { printBankResults(w, outcome) })
		},
	}
	flags := cmd.Flags()
	flags.IntVar(&e.Depositors, "depositors", e.Depositors, "how many volunteers there are")
	flags.IntVar(&e.Slices, "slices", e.Slices, "the length of a run, in time slices")
	flags.IntVar(&e.Writes, "writes", e.Writes, "how many buffers a run writes")
	flags.IntVar(&e.RepairDelay, "repair-delay", e.RepairDelay, "the slices from a crash to its repair")
	flags.IntVar(&e.Seeds, "seeds", e.Seeds, "how many runs to average")
	flags.Uint64Var(&e.FirstSeed, "seed", e.FirstSeed, "the seed of the first run")
	return cmd
}

func printBankResults(w io.Writer, outcome banksim.Report) {
	e := outcome.Experiment
	fmt.Fprintf(w, "%d depositors, %d slices, %d writes; the mean of %d seeds, in buffers\n\n", e.Depositors, e.Slices, e.Writes, e.Seeds)
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "ORDER\tMOVES\tTRAFFIC\tLOST\tLOST AT HIGH\tOVERHEAD AT HIGH\tBELOW LEVEL\tREFUSED\tPAPER: MOVES\tLOST")
	for _, r := range outcome.Results {
		paper, high := "-\t-", r.Levels["high"]
		if r.Paper != nil {
			paper = fmt.Sprintf("%.0f\t%.2f%%", r.Paper.Moves, r.Paper.LostPercent)
		}
		fmt.Fprintf(table, "%s\t%.0f\t%.0f\t%.3f%%\t%.3f%%\t%.2fx\t%.0f\t%.0f\t%s\n",
			r.Order, r.Moves, r.Traffic, r.LostPercent, high.LostPercent, high.Overhead, r.Unmet, r.Refused, paper)
	}
	_ = table.Flush() // report sees the writer's error
	fmt.Fprintf(w, "\nWhen all depositors are good, balanced takes %.2fx at high and loses %.3f%%. The paper's two copies take 2x.\n",
		outcome.Good.Levels["high"].Overhead, outcome.Good.LostPercent)
}
