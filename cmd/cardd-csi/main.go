// Command cardd-csi is the driver through which Kubernetes uses a cardd cluster.
package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/buildinfo"
	"github.com/cardd/cardd/internal/leaf/logging"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/csi"
)

// version is set by the linker in a release build.
var version string

func main() {
	o := csi.Options{Version: buildinfo.Version(version)}
	cmd := &cobra.Command{
		Use: "cardd-csi", Short: "Serve the CSI driver csi.cardd.io", Version: o.Version, Args: cobra.NoArgs, SilenceErrors: true, SilenceUsage: true,
		Long: "Serve the CSI driver csi.cardd.io: its controller with --api, and its node service with --node-id.",
	}
	flags := cmd.Flags()
	flags.StringVar(&o.Endpoint, "endpoint", "unix:///csi/csi.sock", "the socket to serve, as `unix://PATH`")
	flags.StringVar(&o.Node, "node-id", "", "this host's `NAME` in Kubernetes")
	flags.StringVar(&o.KeyFile, "chap-key-file", "", "a `FILE` from which every CHAP secret is derived; the same on all hosts (default: the token's)")
	nodes := flags.String("api", "", "the API of each of cardd's nodes, as `URL[,URL...]`")
	tokenFile := flags.String("token-file", "", "a `FILE` with what 'cardd access create' printed")
	caFile := flags.String("ca-file", "", "a `FILE` with the certificates to trust, in place of the system's")
	logFormat := flags.String("log-format", "text", "`FORMAT` of the log: text or json")
	exit := 2
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		switch o.KeyFile = cmp.Or(o.KeyFile, *tokenFile); {
		case *nodes == "" && o.Node == "":
			return errors.New("there is nothing to serve; give --api for the controller, --node-id for a host, or both")
		case *nodes != "" && *tokenFile == "":
			return errors.New("--api needs --token-file")
		case o.KeyFile == "":
			return errors.New("a host needs the controller's --chap-key-file")
		case *logFormat != "text" && *logFormat != "json":
			return fmt.Errorf("--log-format: %q is neither text nor json", *logFormat)
		case *nodes != "":
			if o.Cardd, err = client.NewFailover(*nodes, *tokenFile, *caFile); err != nil {
				return err
			}
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		exit, o.Log = 1, logging.New(*logFormat, zap.InfoLevel)
		return csi.Serve(ctx, o)
	}
	if err := cmd.Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "cardd-csi:", text.SafeLines(err.Error()))
		os.Exit(exit)
	}
}
