package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/attach"
)

func attachCommand() *cobra.Command {
	var plan attach.Plan
	cmd := &cobra.Command{
		Use: "attach VOLUME", Short: "Log this host in to a volume through every node, and print the device", Args: asInUse,
		Long: "Run iscsiadm to log in to a volume through every node that is up, and print its device: the\n" +
			"multipath device if multipathd makes one. CHAP secrets come from the flags, or else from the\n" +
			"files that the config names for the volume.",
	}
	onlyPrint := cmd.Flags().Bool("print", false, "only show the commands")
	cmd.Flags().BoolVar(&plan.AtBoot, "at-boot", false, "log in again whenever this host starts")
	addSecretFlags(cmd, &plan.CHAP)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		warn := func(warning string) { fmt.Fprintln(cmd.ErrOrStderr(), "warning:", text.Safe(warning)) }
		if err := completePlan(cmd, &plan, args[0], warn); err != nil {
			return err
		}
		if *onlyPrint {
			return printCommands(cmd, plan.Commands())
		}
		if err := readSecrets(&plan.CHAP); err != nil {
			return err
		}
		device, err := attach.ThisHost(warn).Attach(cmd.Context(), plan)
		if err != nil {
			return err
		}
		return say(cmd, device, "%s", device.Path)
	}
	return cmd
}

func completePlan(cmd *cobra.Command, plan *attach.Plan, name string, warn func(string)) error {
	node, config, err := connect(cmd.Context(), cmd)
	if err != nil {
		return err
	}
	status, err := getStatus(cmd.Context(), node)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(status.Volumes, func(v api.Volume) bool { return v.Name == name })
	if i < 0 {
		return api.Errorf(api.ErrNotFound, "there is no volume %q; `cardd volume list` shows the names", name)
	}
	v, chap := status.Volumes[i], &plan.CHAP
	if isRemote(cmd) {
		if config.ISCSI.Listen, err = attach.RemotePortal(status); err != nil {
			return err
		}
	}
	plan.Target, plan.ID, plan.Portals = v.Target, v.ID, attach.Portals(status, v, config.ISCSI.Listen, warn)
	if v.CHAP == nil {
		*chap = conf.CHAP{}
		return nil
	}
	chap.User, chap.MutualUser = v.CHAP.User, v.CHAP.MutualUser
	for _, declared := range config.Volumes {
		if declared.Name == name && declared.CHAP != nil {
			chap.SecretFile = cmp.Or(chap.SecretFile, declared.CHAP.SecretFile)
			chap.MutualSecretFile = cmp.Or(chap.MutualSecretFile, declared.CHAP.MutualSecretFile)
		}
	}
	if chap.SecretFile == "" {
		return usageError("volume %s needs CHAP; give the secret with --chap-secret-file", name)
	}
	if chap.MutualUser != "" && chap.MutualSecretFile == "" {
		return usageError("volume %s has mutual CHAP; give the target's secret with --chap-mutual-secret-file", name)
	}
	return nil
}

func detachCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "detach VOLUME", Short: "Log this host out of a volume", Args: asInUse,
		Long: "Log out of every path to a volume, and forget them. A mounted device is refused. This works\n" +
			"while the cluster is down.",
	}
	onlyPrint := cmd.Flags().Bool("print", false, "only show the commands")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := conf.ValidateName(args[0]); err != nil {
			return usageError("%w", err)
		}
		host, target := attach.ThisHost(nil), api.TargetName(args[0])
		if *onlyPrint {
			return printCommands(cmd, host.DetachCommands(target))
		}
		if err := host.Detach(cmd.Context(), target); err != nil {
			return err
		}
		return say(cmd, nil, "Volume %s is not attached to this host any more.", args[0])
	}
	return cmd
}

func printCommands(cmd *cobra.Command, commands []string) error {
	return report(cmd, map[string][]string{"commands": commands}, func(w io.Writer) {
		for _, command := range commands {
			fmt.Fprintln(w, text.Safe(command))
		}
	})
}
