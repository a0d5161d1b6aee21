package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/leaf/trace"
	"github.com/cardd/cardd/internal/tools/attach"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/internal/tools/replay"
)

const replayLoginTimeout = 15 * time.Second

// replayTarget is the flags that say where a trace is played.
type replayTarget struct {
	url, volume, initiator string
	attach.Plan
}

func replayCommand() *cobra.Command {
	var (
		options replay.Options
		target  replayTarget
	)
	cmd := addYesFlag(&cobra.Command{
		Use: "replay TRACE", Short: "Play a block trace against a scratch volume over iSCSI", Args: asInUse,
		Long: "Play a CloudPhysics, MSR Cambridge or ARC trace, plain or compressed, as fast as the volume\n" +
			"answers, and report IOPS and latency. The trace's writes overwrite the volume with random data.",
		Example: "  cardd replay trace.csv.gz --volume scratch\n" +
			"  cardd replay trace.csv.gz --url iscsi://127.0.0.1:3260/iqn.2026-12.local.cardd:scratch/0 --reads-only",
	})
	flags := cmd.Flags()
	flags.StringVar(&target.volume, "volume", "", "play against volume `NAME` of the node that the config describes")
	flags.StringVar(&target.url, "url", "", "play against any target, by a `URL` like iscsi://HOST:PORT/IQN/0")
	flags.StringVar(&target.initiator, "initiator", initiator.DefaultName, "the `IQN` to log in as")
	flags.StringVar(&target.CHAP.User, "chap-user", "", "the CHAP user `NAME`, with --url")
	flags.StringVar(&options.Format, "format", "auto", "the trace's `FORMAT`: "+trace.Formats)
	flags.IntVar(&options.Depth, "depth", 1, "requests in flight")
	flags.Int64Var(&options.Limit, "limit", 0, "stop after this many requests (default all)")
	flags.BoolVar(&options.ReadsOnly, "reads-only", false, "leave out the writes, so that nothing is changed")
	addSecretFlags(cmd, &target.CHAP)
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return runReplay(cmd, args[0], &target, options) }
	return cmd
}

func runReplay(cmd *cobra.Command, path string, target *replayTarget, options replay.Options) error {
	switch {
	case (target.url == "") == (target.volume == ""):
		return usageError("name the scratch volume with either --volume or --url")
	case options.Depth < 1 || options.Depth > replay.MaxDepth:
		return usageError("--depth must be from 1 to %d", replay.MaxDepth)
	case options.Limit < 0:
		return usageError("--limit must not be negative")
	}
	if err := target.locate(cmd); err != nil {
		return err
	}
	bar, progress := progressBar{label: "replay"}, api.Event{}
	if isTerminal(os.Stderr) {
		options.Progress = func(_ int64, r trace.Request, _ time.Duration) {
			progress.Done += r.Length
			bar.update(progress)
		}
	}
	plan, err := replay.Prepare(cmd.Context(), path, options)
	if errors.Is(err, trace.ErrFormat) {
		return usageError("%w", err)
	} else if err != nil {
		return err
	}
	progress.Total = plan.Bytes
	session, err := target.login(cmd.Context())
	if err != nil {
		return err
	}
	defer session.Close()
	if _, err := plan.Fits(cmd.Context(), session); err != nil {
		return err
	}
	if plan.Writes > 0 {
		if err := confirm(cmd, "This overwrites data on %s with the trace's %d writes; --reads-only leaves them out.", target.Target, plan.Writes); err != nil {
			return err
		}
	}
	result, err := plan.Run(cmd.Context(), session)
	bar.close()
	if err != nil {
		return err
	}
	return report(cmd, result, func(w io.Writer) { printReplay(w, result) })
}

func (t *replayTarget) locate(cmd *cobra.Command) (err error) {
	if t.volume != "" {
		// Its warnings are about other nodes' portals, and a replay uses one.
		if err := completePlan(cmd, &t.Plan, t.volume, func(string) {}); err != nil {
			return err
		}
		if len(t.Portals) == 0 {
			return fmt.Errorf("no node offers volume %s to this host; give --url", t.volume)
		}
	} else {
		t.Portals = make([]string, 1)
		if t.Portals[0], t.Target, err = replay.ParseURL(t.url); err != nil {
			return usageError("--url: %w", err)
		}
		if (t.CHAP.User == "") != (t.CHAP.SecretFile == "") {
			return usageError("--chap-user and --chap-secret-file go together")
		}
	}
	return readSecrets(&t.CHAP)
}

func (t *replayTarget) login(ctx context.Context) (*initiator.Session, error) {
	options := initiator.Options{Target: t.Target, Initiator: t.initiator}
	if t.CHAP.User != "" {
		options.CHAP = &initiator.Credentials{User: t.CHAP.User, Secret: t.CHAP.Secret}
	}
	if t.CHAP.MutualUser != "" {
		options.MutualCHAP = &initiator.Credentials{User: t.CHAP.MutualUser, Secret: t.CHAP.MutualSecret}
	}
	ctx, cancel := context.WithTimeout(ctx, replayLoginTimeout)
	defer cancel()
	session, err := initiator.Dial(ctx, t.Portals[0], options)
	if err != nil {
		return nil, fmt.Errorf("log in to %s at %s: %w", t.Target, t.Portals[0], err)
	}
	return session, nil
}

func printReplay(w io.Writer, r replay.Result) {
	fmt.Fprintf(w, "%d requests in %.1f s: %.0f IOPS, %s/s\n\n", r.Reads.Count+r.Writes.Count, r.Seconds, r.IOPS, text.Bytes(r.BytesPerSecond))
	const row = "%-6s %10v %10s %9s %9s %9s %9s\n"
	fmt.Fprintf(w, row, "", "COUNT", "BYTES", "MEAN", "P50", "P99", "MAX")
	for i, s := range []replay.Summary{r.Reads, r.Writes} {
		fmt.Fprintf(w, row, []string{"reads", "writes"}[i], s.Count, text.Bytes(s.Bytes),
			text.Seconds(s.Mean/1e6), text.Seconds(s.P50/1e6), text.Seconds(s.P99/1e6), text.Seconds(s.Max/1e6))
	}
}
