package main

import (
	"fmt"
	"net/http"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/hints"
)

func cacheCommand() *cobra.Command {
	return group("cache", "Manage the cluster's cache", &cobra.Command{
		Use: "drop [VOLUME]", Short: "Forget what every node caches of one volume, or of all", Args: asInUse,
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			var request api.DropCache
			if len(args) > 0 {
				request.Volume = args[0]
			}
			if err := node.Call(cmd.Context(), http.MethodPost, client.Path("cache", "drop"), request, nil); err != nil {
				return err
			}
			return say(cmd, nil, "The cached blocks are dropped.")
		}),
	})
}

func warmCommand() *cobra.Command {
	var request api.Warm
	var offset, length conf.Size
	cmd := &cobra.Command{
		Use: "warm VOLUME", Short: "Load a volume into the cluster's cache", Args: asInUse,
		Long: "Load a volume, a range of it, or its boot profile into the cluster's cache, and return when\n" +
			"it is there. The nodes share the work. Ctrl-C cancels.",
	}
	cmd.Flags().Var(sizeFlag(&offset), "offset", "where the range starts")
	cmd.Flags().Var(sizeFlag(&length), "length", "the length of the range (default: to the end)")
	cmd.Flags().BoolVar(&request.Profile, "profile", false, "load what the image's first clone read as it booted")
	cmd.MarkFlagsMutuallyExclusive("profile", "offset")
	cmd.MarkFlagsMutuallyExclusive("profile", "length")
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
		if cmd.Flags().Changed("length") {
			request.Range = &api.Range{Offset: int64(offset), Length: int64(length)}
		} else if offset != 0 {
			v, err := getVolume(cmd, node, args[0])
			if err != nil {
				return err
			}
			if int64(offset) >= v.Size {
				return usageError("--offset %v is past the end of %s, which has %v", offset, v.Name, conf.Size(v.Size))
			}
			request.Range = &api.Range{Offset: int64(offset), Length: v.Size - int64(offset)}
		}
		last, err := follow(cmd, node, http.MethodPost, client.Path("volumes", args[0], "warm"), request)
		if err != nil {
			return err
		}
		if room := cacheRoom(cmd, node); room > 0 && last.Done > room {
			fmt.Fprintf(cmd.ErrOrStderr(), "warning: the nodes have %s of RAM cache, so not all of it stays there\n", text.Bytes(room))
		}
		return say(cmd, last, "Loaded %s of %s into the cache.", text.Bytes(last.Done), args[0])
	})
	return cmd
}

// cacheRoom is the RAM cache of all live nodes, or 0 if that is not known.
func cacheRoom(cmd *cobra.Command, node *client.Client) (room int64) {
	status, _ := getStatus(cmd.Context(), node)
	for _, m := range status.Members {
		if m.Role == "node" && m.State == "alive" {
			room += m.Memory
		}
	}
	return room
}

func hintCommand() *cobra.Command {
	return &cobra.Command{
		Use: "hint VOLUME FILE", Short: "Tell the cluster what will be read next, and in what order", Args: asInUse,
		Long: "Queue the ranges in FILE for prefetch, in order. FILE may be - for standard input.\n\n" +
			"Each line has an offset and a length in bytes, with spaces, a comma or a semicolon between\n" +
			"them. Units, 0x numbers, # comments and a header line are fine. If a line is bad, no hint\n" +
			"is sent.",
		Example: "  printf '0 1MiB\\n10GiB 64KiB\\n' | cardd hint db -",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			v, err := getVolume(cmd, node, args[0])
			if err != nil {
				return err
			}
			ranges, err := readHints(args[1], v.Size)
			if err != nil {
				return usageError("%w", err)
			}
			var total api.HintsTaken
			for batch := range slices.Chunk(ranges, api.MaxHints) {
				var taken api.HintsTaken
				if err := node.Call(cmd.Context(), http.MethodPost, client.Path("volumes", v.Name, "hints"), api.Hints{Ranges: batch}, &taken); err != nil {
					return err
				}
				if total.Accepted += taken.Accepted; taken.Accepted < len(batch) {
					fmt.Fprintln(cmd.ErrOrStderr(), "The node took no more; send the rest once reads have used these.")
					break
				}
			}
			return say(cmd, total, "Queued %d of %d hints.", total.Accepted, len(ranges))
		}),
	}
}

func readHints(path string, size int64) ([]api.Range, error) {
	if path == "-" {
		return hints.Parse(os.Stdin, "stdin", size)
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return hints.Parse(f, path, size)
}
