package main

import (
	"context"
	"encoding/json"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/label"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/view"
)

func getStatus(ctx context.Context, node *client.Client) (api.Status, error) {
	return client.Get[api.Status](ctx, node, client.Path("status"))
}

// filteredStatus has only the volumes that pass. Warnings stay, since they may be the cause of anything.
func filteredStatus(ctx context.Context, node *client.Client, filter *filterFlag) (api.Status, error) {
	status, err := getStatus(ctx, node)
	status.Volumes = label.Keep(status.Volumes, filter.Matches)
	return status, err
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show warnings, members, the pool, volumes, and where reads are served from", Args: asInUse}
	filter := addFilterFlag(cmd)
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
		status, err := filteredStatus(cmd.Context(), node, filter)
		if err != nil {
			return err
		}
		return report(cmd, status, func(w io.Writer) { view.Status(w, status) })
	})
	return cmd
}

func topCommand() *cobra.Command {
	var top view.Top
	cmd := &cobra.Command{
		Use: "top", Short: "Watch the volumes' I/O live, the busiest first", Args: asInUse,
		Long: "Watch the volumes' I/O live, the busiest first. The keys at the foot of the screen sort and\n" +
			"scroll, and q leaves. Without a terminal it prints one frame after another, and with --json\n" +
			"one line for each.",
	}
	filter, flags := addFilterFlag(cmd), cmd.Flags()
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
		if top.Interval < 100*time.Millisecond || top.Count < 0 || top.Limit < 0 {
			return usageError("--interval must be at least 100ms, and --count and --limit cannot be negative")
		}
		top.Fetch = func(ctx context.Context) (api.Status, error) { return filteredStatus(ctx, node, filter) }
		switch {
		case wantsJSON(cmd):
			return top.Each(cmd.Context(), func(f view.Frame) error {
				if f.Err != nil {
					return f.Err
				}
				f.Status.Volumes = top.Pick(f.Status.Volumes)
				return json.NewEncoder(cmd.OutOrStdout()).Encode(f.Status)
			})
		case isTerminal(os.Stdin) && isTerminal(os.Stdout):
			return top.FullScreen(cmd.Context(), os.Stdin, os.Stdout)
		}
		return top.Print(cmd.Context(), cmd.OutOrStdout())
	})
	flags.DurationVar(&top.Interval, "interval", time.Second, "the time between frames")
	flags.IntVarP(&top.Count, "count", "n", 0, "stop after `N` frames")
	flags.VarP(&top.Order, "sort", "s", "sort by one of "+strings.Join(view.SortNames(), ", "))
	flags.BoolVar(&top.Order.Reverse, "reverse", false, "turn the order round")
	flags.IntVar(&top.Limit, "limit", 0, "show only the first `N` volumes")
	_ = cmd.RegisterFlagCompletionFunc("sort", cobra.FixedCompletions(view.SortNames(), cobra.ShellCompDirectiveNoFileComp)) // the flag exists
	return cmd
}
