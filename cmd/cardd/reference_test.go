package main

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var update = flag.Bool("update", false, "rewrite docs/commands.md from the commands' help")

// The page's opening is written by hand, and all from its first section on is the help's.
func TestReferenceMatchesTheHelp(t *testing.T) {
	const path = "../../docs/commands.md"
	page, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	opening, _, _ := strings.Cut(string(page), "\n## ")
	want := opening + reference(rootCommand())
	if *update {
		err = os.WriteFile(path, []byte(want), 0o644)
	} else if string(page) != want {
		t.Error("docs/commands.md is out of date; run: go test ./cmd/cardd -run Reference -update")
	}
	if err != nil {
		t.Fatal(err)
	}
}

func reference(root *cobra.Command) string {
	var b strings.Builder
	section := ""
	for _, top := range root.Commands() {
		if title := cmp.Or(top.GroupID, "Other"); title != section {
			section = title
			fmt.Fprintf(&b, "\n## %s\n", section)
		}
		eachCommand(top, func(cmd *cobra.Command) {
			if !strings.HasSuffix(cmd.Use, " COMMAND") {
				describe(&b, cmd)
			}
		})
	}
	return b.String()
}

func describe(b *strings.Builder, cmd *cobra.Command) {
	fmt.Fprintf(b, "\n### `%s %s`\n\n%s\n", cmd.Parent().CommandPath(), cmd.Use, cmp.Or(cmd.Long, cmd.Short+"."))
	heading := "\n| Flag | Meaning |\n|---|---|\n"
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		value, usage := pflag.UnquoteUsage(f)
		name := strings.TrimSpace("--" + f.Name + " " + strings.ToUpper(value))
		if f.Shorthand != "" {
			name = "-" + f.Shorthand + ", " + name
		}
		if preset := strings.Trim(f.DefValue, "[]"); !slices.Contains([]string{"", "0", "0s", "false"}, preset) {
			usage += " (default " + preset + ")"
		}
		fmt.Fprintf(b, "%s| `%s` | %s |\n", heading, name, usage)
		heading = ""
	})
	if cmd.Example != "" {
		fmt.Fprintf(b, "\n```sh%s\n```\n", strings.ReplaceAll("\n"+cmd.Example, "\n  ", "\n"))
	}
}
