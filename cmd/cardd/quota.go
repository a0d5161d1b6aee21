package main

import (
	"io"
	"math"
	"net/http"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/view"
)

func quotaCommand() *cobra.Command {
	return group("quota", "Limit what the volumes with a label may add up to",
		quotaSetCommand(), listCommand("List the quotas, and how much of each is used", "quotas", view.Quotas), quotaDeleteCommand())
}

func quotaSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "set KEY=VALUE", Short: "Set the quota of a label", Args: asInUse,
		Long: "Change the limits that are given, and keep the other. A quota binds every caller, and the config too.\n" +
			"One that is under what is in use takes nothing away, and refuses growth.",
		Example: "  cardd quota set team=shop --size 2TiB --volumes 50",
	}
	size := cmd.Flags().String("size", "", "the most that their sizes may add up to: a `SIZE`, or none")
	volumes := cmd.Flags().String("volumes", "", "the most volumes: a `NUMBER`, or none")
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, args []string) (err error) {
		patch := map[string]any{}
		if *size == "none" {
			patch["size"] = nil
		} else if cmd.Flags().Changed("size") {
			if patch["size"], err = conf.ParseSize(*size); err != nil {
				return usageError("--size: %w, or none", err)
			}
		}
		if *volumes == "none" {
			patch["volumes"] = nil
		} else if cmd.Flags().Changed("volumes") {
			if patch["volumes"], err = strconv.ParseUint(*volumes, 10, 31); err != nil {
				return usageError("--volumes: %.80q is no number of volumes; write digits only, or none", *volumes)
			}
		}
		if len(patch) == 0 {
			return usageError("there is nothing to set; give --size or --volumes")
		}
		var q api.Quota
		if err := node.Call(cmd.Context(), http.MethodPatch, client.Path("quotas", args[0]), patch, &q); err != nil {
			return err
		}
		return report(cmd, q, func(w io.Writer) { view.Quotas(w, []api.Quota{q}) })
	})
	return cmd
}

func quotaDeleteCommand() *cobra.Command {
	return &cobra.Command{
		Use: "delete KEY=VALUE", Short: "End the quota of a label", Args: asInUse, Aliases: []string{"rm"},
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) error {
			if err := node.Call(cmd.Context(), http.MethodDelete, client.Path("quotas", args[0]), nil, nil); err != nil {
				return err
			}
			return say(cmd, nil, "There is no quota of %s any more.", args[0])
		}),
	}
}

func poolLimitCommand() *cobra.Command {
	return &cobra.Command{
		Use: "limit RATIO", Short: "Limit how far the pool may be over-provisioned", Args: asInUse,
		Long: "Refuse to create or grow a volume once the sizes of the pool's volumes would add up to more than RATIO\n" +
			"times its size. It holds for the whole cluster, and takes nothing away. There is no limit at first, or after `off`.",
		Example: "  cardd pool limit 2.5\n  cardd pool limit off",
		RunE: withNode(func(cmd *cobra.Command, node *client.Client, args []string) (err error) {
			var ratio float64
			if args[0] != "off" {
				if ratio, err = strconv.ParseFloat(strings.TrimSuffix(args[0], "x"), 64); err != nil || !(ratio > 0) || math.IsInf(ratio, 0) {
					return usageError("%.80q is no limit; give a multiple of the pool's size such as 1 or 2.5, or off", args[0])
				}
			}
			request := api.LimitPool{Overprovision: &ratio}
			if err := node.Call(cmd.Context(), http.MethodPut, client.Path("pool", "limit"), request, nil); err != nil {
				return err
			}
			if ratio == 0 {
				return say(cmd, request, "The pool may be over-provisioned without limit.")
			}
			return say(cmd, request, "The pool's volumes may add up to %g times its size.", ratio)
		}),
	}
}
