// Command cardd serves block volumes over iSCSI from a cache that the nodes of
// a cluster share, and manages such a cluster.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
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
	failure := api.Failure{Error: err.Error(), Code: client.CodeOf(err)}
	switch {
	case !started:
		failure = api.FailureOf(usageError("%w", err))
		code, message = exitUsage, fmt.Sprintf("%s\nUsage: %s\nRun '%s --help' for more.", message, cmd.UseLine(), cmd.CommandPath())
	case errors.Is(err, api.ErrInvalid):
		code = exitUsage
	case errors.Is(err, errDeclined):
		failure.Code = "cancelled"
	case ctx.Err() != nil && (errors.Is(err, context.Canceled) || errors.Is(err, context.Cause(ctx))):
		message, failure = "cancelled", api.Failure{Error: "cancelled", Code: "cancelled"}
	}
	if (wantsJSON(cmd) || !started && mentionsJSON(os.Args[1:])) && cmd.Annotations[reported] == "" {
		_ = json.NewEncoder(os.Stdout).Encode(failure) // the exit status still tells
	}
	fmt.Fprintln(os.Stderr, "cardd:", message)
	os.Exit(code)
}

// mentionsJSON finds the flag in a command line that could not be parsed as far as it.
func mentionsJSON(args []string) bool {
	if end := slices.Index(args, "--"); end >= 0 {
		args = args[:end]
	}
	return slices.Contains(args, "--json") || slices.Contains(args, "--json=true")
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
