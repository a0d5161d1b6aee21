package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
)

func rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := group("cardd", "Serve block volumes over iSCSI from a cache that the cluster shares")
	section := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	section("Set up and run", serveCommand(), initCommand(), checkCommand(), keygenCommand())
	section("Watch", watchCommands()...)
	section("Volumes", volumeCommand(), snapshotCommand(), backupCommand(), poolCommand(), imageCommand(), attachCommand(), detachCommand())
	section("Cache", warmCommand(), hintCommand(), cacheCommand(), simulateCommand(), replayCommand())
	section("Nodes and volunteers", nodeCommand(), keyCommand(), tokenCommand(), volunteerCommand(), bankCommand())
	section("Teams", accessCommand(), quotaCommand())
	root.AddCommand(completionCommand(), manualCommand(), unitsCommand(), porterCommand(), versionCommand())
	root.SetHelpCommand(helpCommand())
	root.SetUsageTemplate(strings.Replace(root.UsageTemplate(), "{{if .HasAvailableSubCommands}}\n  {{.CommandPath}} [command]{{end}}", "", 1))
	eachCommand(root, completeArguments)
	root.Long = root.Short + ".\n\n" +
		"Run `cardd serve` to try one node with a sample volume, or `cardd init` to set up a cluster.\n" +
		"Exit status: 0 done, 1 failed, 2 wrong usage or config."
	root.Version = buildVersion()
	root.SetVersionTemplate("cardd {{.Version}}\n")
	root.SilenceErrors, root.SilenceUsage = true, true
	root.PersistentFlags().StringP("config", "c", "", "the node's config `FILE` (default $CARDD_CONFIG, or /etc/cardd/cardd.yaml)")
	root.PersistentFlags().String("api", "", "call the node at this `URL`, or the first of a list that answers, and read no config (default $CARDD_API)")
	root.PersistentFlags().String("token-file", "", "the `FILE` with an access token (default $CARDD_TOKEN_FILE, or the token in $CARDD_TOKEN)")
	root.PersistentFlags().String("ca-file", "", "the `FILE` with the certificates that --api trusts (default $CARDD_CA_FILE, or the system's)")
	root.PersistentFlags().Bool("json", false, "print the result as JSON")
	return root
}

// helpCommand replaces cobra's, which takes an unknown command for a success.
func helpCommand() *cobra.Command {
	return &cobra.Command{
		Use: "help [COMMAND]", Short: "Describe a command",
		RunE: func(cmd *cobra.Command, args []string) error {
			topic, rest, err := cmd.Root().Find(args)
			if err != nil || len(rest) > 0 {
				return usageError("there is no command %q; `cardd help` lists them", strings.Join(args, " "))
			}
			topic.InitDefaultHelpFlag()
			return topic.Help()
		},
	}
}

// group makes a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: name + " COMMAND", Short: short, SuggestionsMinimumDistance: 2,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %q?", args[0], near[0])
			}
			return fmt.Errorf("unknown command %q", args[0])
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			fmt.Fprintln(cmd.ErrOrStderr(), cmd.UsageString())
			return usageError("name a command")
		},
	}
	cmd.AddCommand(commands...)
	return cmd
}

// asInUse checks the arguments against the command's usage line, in which
// [brackets] mark the optional ones.
func asInUse(cmd *cobra.Command, args []string) error {
	words := strings.Fields(cmd.Use)[1:]
	if len(args) > len(words) {
		return fmt.Errorf("unexpected argument %q", args[len(words)])
	}
	for i, word := range words {
		if i < len(args) && args[i] == "" || i >= len(args) && word[0] != '[' {
			return fmt.Errorf("%s is missing", word)
		}
	}
	return nil
}
