package main

import (
	"io"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/view"
)

func bankCommand() *cobra.Command {
	return group("bank", "Look at the memory that volunteers lend", &cobra.Command{
		Use: "status", Short: "Show the reliability levels and the volunteers' ledger", Args: asInUse,
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
			status, err := getStatus(cmd.Context(), node)
			if err != nil {
				return err
			}
			return report(cmd, status.Bank, func(w io.Writer) { view.Bank(w, status.Bank) })
		}),
	})
}

func tokenCommand() *cobra.Command {
	cmd := group("token", "Print a new token for volunteers", tokenListCommand(), tokenRevokeCommand())
	cmd.Use, cmd.Example = "token", "  (umask 077; cardd token --for 720h > volunteer.token)"
	name := cmd.Flags().String("name", "", "a `LABEL` to know the token by")
	lifetime := cmd.Flags().Duration("for", 24*time.Hour, "how long the token is valid")
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
		var token api.Token
		request := api.IssueToken{Name: *name, Lifetime: lifetime.String()}
		if err := node.Call(cmd.Context(), http.MethodPost, client.Path("tokens"), request, &token); err != nil {
			return err
		}
		return say(cmd, token, "%s", token.Secret)
	})
	return cmd
}

func tokenListCommand() *cobra.Command {
	return &cobra.Command{
		Use: "list", Short: "List the tokens, without their secrets", Args: asInUse, Aliases: []string{"ls"},
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
			tokens, err := client.Get[[]api.Token](cmd.Context(), node, client.Path("tokens"))
			if err != nil {
				return err
			}
			return report(cmd, tokens, func(w io.Writer) { view.Tokens(w, tokens, time.Now()) })
		}),
	}
}

func tokenRevokeCommand() *cobra.Command {
	return &cobra.Command{
		Use: "revoke ID", Short: "Revoke a token", Args: asInUse,
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			if err := node.Call(cmd.Context(), http.MethodDelete, client.Path("tokens", args[0]), nil, nil); err != nil {
				return err
			}
			return say(cmd, nil, "Token %s is revoked.", args[0])
		}),
	}
}
