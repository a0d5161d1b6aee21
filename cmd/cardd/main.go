// Command cardd serves block volumes over iSCSI from a cache that the nodes of
// a cluster share, and manages such a cluster.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
)

const (
	exitFailed = 1
	exitUsage  = 2
)

func main() {
	// A signal ends the command's context, and a later one ends the process. One
	// that follows at once is only a script passing the same Ctrl-C on.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, stop) })

	root, started := rootCommand(), false
	eachCommand(root, func(cmd *cobra.Command) {
		if run := cmd.RunE; run != nil {
			cmd.RunE = func(cmd *cobra.Command, args []string) error {
				started = true
				return run(cmd, args)
			}
		}
	})
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return
	}
	code, message := exitFailed, text.SafeLines(err.Error())
	switch {
	case !started:
		code, message = exitUsage, fmt.Sprintf("%s\nUsage: %s\nRun '%s --help' for more.", message, cmd.UseLine(), cmd.CommandPath())
	case errors.Is(err, api.ErrInvalid):
		code = exitUsage
	case ctx.Err() != nil && (errors.Is(err, context.Canceled) || errors.Is(err, context.Cause(ctx))):
		message = "cancelled"
	}
	fmt.Fprintln(os.Stderr, "cardd:", message)
	os.Exit(code)
}

// usageError marks a mistake in the command line or the config, for exit status 2.
func usageError(format string, args ...any) error {
	return api.Errorf(api.ErrInvalid, format, args...)
}

func eachCommand(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, sub := range cmd.Commands() {
		eachCommand(sub, visit)
	}
}
