package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"
	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/leaf/logging"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/replication"
)

func volunteerCommand() *cobra.Command {
	var (
		offer     replication.VolunteerConfig
		memory    conf.Size
		tokenFile string
	)
	cmd := &cobra.Command{
		Use:   "volunteer",
		Short: "Lend this machine's spare memory to a cluster",
		Long: "Lends memory until it is stopped, or for the time given. It dials the nodes, so it needs no open port,\n" +
			"and it holds only encrypted data. On SIGINT or SIGTERM the nodes get up to 30 seconds to move that away.",
		Example: "  cardd token > volunteer.token    # on a node\n" +
			"  cardd volunteer --join 10.0.0.1:7946 --token-file volunteer.token --memory 2GiB --for 8h",
		Args: asInUse,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if offer.Token, err = text.ReadSecret(tokenFile); err != nil {
				return usageError("--token-file: %v", err)
			}
			format := "text"
			if wantsJSON(cmd) {
				format = "json"
			}
			offer.Memory, offer.Logger = int64(memory), logging.New(format, zap.InfoLevel)
			err = replication.Volunteer(cmd.Context(), offer)
			if errors.Is(err, replication.ErrInvalid) {
				return usageError("%s", strings.TrimPrefix(err.Error(), replication.ErrInvalid.Error()+": "))
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&offer.Join, "join", nil, "a node's cluster.listen or peer_listen `ADDR`; may be repeated")
	flags.StringVar(&tokenFile, "token-file", "", "the `FILE` that holds what 'cardd token' printed")
	flags.Var(sizeFlag(&memory), "memory", "the most to lend, such as 2GiB")
	flags.StringVar(&offer.Name, "name", "", "the `NAME` in the ledger (default: the host name)")
	flags.StringVar(&offer.Domain, "domain", "", "the failure domain's `NAME` (default: the volunteer's name)")
	flags.DurationVar(&offer.For, "for", 0, "promise to stay for this `DURATION`, and then leave")
	flags.StringVar(&offer.Listen, "listen", "", "serve GET /readyz and /v1/status on this `ADDR` (default: nowhere)")
	flags.StringVar(&offer.Source, "peer-listen", "", "dial the nodes from this `ADDR`'s host; its port is not opened")
	for _, name := range []string{"join", "token-file", "memory"} {
		cobra.CheckErr(cmd.MarkFlagRequired(name))
	}
	return cmd
}
