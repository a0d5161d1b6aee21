package main

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/label"
	"github.com/cardd/cardd/internal/tools/client"
)

// filterFlag is the --label of a command that lists. The command applies it to the node's
// answer with label.Keep, since a node of the first release would ignore it in a query.
type filterFlag struct {
	label.Filter
	given []string
}

func addFilterFlag(cmd *cobra.Command) *filterFlag {
	f := new(filterFlag)
	cmd.Flags().VarP(f, "label", "l", "show only what has this label, or with only KEY, any value of it; repeat it to ask for several")
	return f
}

func (*filterFlag) Type() string     { return "KEY=VALUE" }
func (f *filterFlag) String() string { return label.Format(f.Filter) }

func (f *filterFlag) Set(text string) (err error) {
	f.given = append(f.given, text)
	f.Filter, err = label.ParseFilter(f.given...)
	return err
}

// reportList reports the items that match.
func reportList[T api.Labelled](cmd *cobra.Command, f *filterFlag, items []T, show func(io.Writer, []T)) error {
	kept := label.Keep(items, f.Matches)
	if len(kept) == 0 && len(f.Filter) > 0 {
		return say(cmd, kept, "Nothing has the label %s.", f)
	}
	return report(cmd, kept, func(w io.Writer) { show(w, kept) })
}

// listCommand makes a `list` of the labelled things at a route.
func listCommand[T api.Labelled](short, route string, show func(io.Writer, []T)) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: short, Args: asInUse, Aliases: []string{"ls"}}
	filter := addFilterFlag(cmd)
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
		items, err := client.Get[[]T](cmd.Context(), node, client.Path(route))
		if err != nil {
			return err
		}
		return reportList(cmd, filter, items, show)
	})
	return cmd
}
