package main

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
)

// completionTimeout keeps a stalled node from freezing the shell.
const completionTimeout = 3 * time.Second

func completionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "completion SHELL", Short: "Print the completion script for bash, zsh or fish", Args: asInUse,
		Example: "  source <(cardd completion bash)", ValidArgs: []string{"bash", "zsh", "fish"},
		RunE: func(cmd *cobra.Command, args []string) error {
			switch root, out := cmd.Root(), cmd.OutOrStdout(); args[0] {
			case "bash":
				return root.GenBashCompletionV2(out, true)
			case "zsh":
				return root.GenZshCompletion(out)
			case "fish":
				return root.GenFishCompletion(out, true)
			}
			return usageError("there is no script for %q; name bash, zsh or fish", args[0])
		},
	}
}

// completeArguments offers the running node's names where the usage line asks
// for a volume or a node, and otherwise leaves it to the shell to offer files.
func completeArguments(cmd *cobra.Command) {
	if cmd.HasSubCommands() || cmd.ValidArgs != nil {
		return
	}
	cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
		words := strings.Fields(cmd.Use)[1:]
		if len(args) >= len(words) {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		switch word := words[len(args)]; {
		case strings.Contains(word, "VOLUME"), word == "NAME" && cmd.Parent().Name() == "volume" && cmd.Name() != "create" && cmd.Name() != "import":
			for _, v := range quickStatus(cmd).Volumes {
				names = append(names, v.Name)
			}
		case word == "NODE":
			for _, m := range quickStatus(cmd).Members {
				if m.Role == "node" {
					names = append(names, m.Name)
				}
			}
		case word != "NAME" && word != "NEW" && word != "SNAPSHOT" && word != "SIZE" && word != "ID":
			return nil, cobra.ShellCompDirectiveDefault
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}

// quickStatus is empty if the node cannot be asked.
func quickStatus(cmd *cobra.Command) (status api.Status) {
	ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
	defer cancel()
	if node, _, err := connect(ctx, cmd); err == nil {
		status, _ = getStatus(ctx, node)
	}
	return status
}
