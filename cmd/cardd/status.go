package main

import (
	"context"
	"encoding/json"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/view"
)

func getStatus(ctx context.Context, node *client.Client) (api.Status, error) {
	return client.Get[api.Status](ctx, node, client.Path("status"))
}

func statusCommand() *cobra.Command {
	return &cobra.Command{
		Use: "status", Short: "Show members, volumes, owners, and where reads are served from", Args: asInUse,
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
			status, err := getStatus(cmd.Context(), node)
			if err != nil {
				return err
			}
			return report(cmd, status, func(w io.Writer) { view.Status(w, status, nil) })
		}),
	}
}

func topCommand() *cobra.Command {
	var top view.Top
	cmd := &cobra.Command{
		Use: "top", Short: "Watch the status live", Args: asInUse,
		Long: "Watch the status live, with each source's read rate. Press q to leave. Without a terminal\n" +
			"it prints one frame after another, and with --json one line for each.",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
			if top.Interval < 100*time.Millisecond || top.Count < 0 {
				return usageError("--interval must be at least 100ms, and --count cannot be negative")
			}
			top.Fetch = func(ctx context.Context) (api.Status, error) { return getStatus(ctx, node) }
			switch {
			case wantsJSON(cmd):
				return top.Each(cmd.Context(), func(f view.Frame) error {
					if f.Err != nil {
						return f.Err
					}
					return json.NewEncoder(cmd.OutOrStdout()).Encode(f.Status)
				})
			case isTerminal(os.Stdin) && isTerminal(os.Stdout):
				return top.FullScreen(cmd.Context(), os.Stdin, os.Stdout)
			}
			return top.Print(cmd.Context(), cmd.OutOrStdout())
		}),
	}
	cmd.Flags().DurationVar(&top.Interval, "interval", time.Second, "the time between frames")
	cmd.Flags().IntVarP(&top.Count, "count", "n", 0, "stop after `N` frames")
	return cmd
}
