package main

import (
	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/leaf/label"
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
