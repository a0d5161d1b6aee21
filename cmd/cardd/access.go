package main

import (
	"net/http"
	"slices"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/label"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/view"
)

func accessCommand() *cobra.Command {
	return group("access", "Give people and programs tokens for the API", accessCreateCommand(), accessListCommand(), accessRevokeCommand())
}

func accessCreateCommand() *cobra.Command {
	var request api.CreateAccess
	cmd := &cobra.Command{
		Use: "create NAME", Short: "Print a new token that every node accepts", Args: asInUse,
		Long: "Print a new token, and nothing else. It cannot be shown again. A viewer looks, an operator also\n" +
			"manages volumes and reads their data, and an admin also manages tokens and the cluster.\n" +
			"With labels the token sees only the volumes that have them all, and what it creates gets them.",
		Example: "  (umask 077; cardd access create shop --role operator --label team=shop --expires 90d > shop.token)\n" +
			"  cardd volume list --api https://10.0.0.1:9260 --token-file shop.token",
	}
	flags := cmd.Flags()
	flags.StringVar((*string)(&request.Role), "role", "", "its `ROLE`: viewer, operator or admin")
	labels := flags.StringArray("label", nil, "limit it to the volumes with this `KEY=VALUE`; repeat it for a narrower scope")
	flags.StringVar(&request.Expires, "expires", "", "`WHEN` it ends: after a time such as 12h or 90d, or at 2031-01-31 (default: never)")
	_ = cmd.MarkFlagRequired("role") // it exists
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, args []string) (err error) {
		// A variable that a script left unset must not make a token for everything, or for ever.
		if slices.Contains(*labels, "") || flags.Changed("expires") && request.Expires == "" {
			return usageError("--label or --expires is empty; give it a value, or leave it out")
		}
		if request.Labels, err = label.Parse(*labels...); err != nil {
			return usageError("--label: %w", err)
		}
		request.Name = args[0]
		var token api.AccessToken
		if err := node.Call(cmd.Context(), http.MethodPost, client.Path("access"), request, &token); err != nil {
			return err
		}
		return say(cmd, token, "%s", token.Secret)
	})
	return cmd
}

func accessListCommand() *cobra.Command {
	return listCommand("List the tokens, without their secrets", "access", view.AccessTokens)
}

func accessRevokeCommand() *cobra.Command {
	return &cobra.Command{
		Use: "revoke NAME", Short: "End a token on every node", Args: asInUse, Aliases: []string{"delete", "rm"},
		Long: "End a token, with the requests that are running under it. While a node does not answer this takes\n" +
			"9 s, by when that node serves no token. The tokens that it has made stay.",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			if err := node.Call(cmd.Context(), http.MethodDelete, client.Path("access", args[0]), nil, nil); err != nil {
				return err
			}
			return say(cmd, nil, "Token %s is revoked.", args[0])
		}),
	}
}
