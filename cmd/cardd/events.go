package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/view"
)

func eventsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "events", Short: "Show the cluster's history of changes, takeovers, faults and backups", Args: asInUse,
		Long: "Show the cluster's history, oldest first: the time, the kind, the node that recorded it, the volume,\n" +
			"and what happened. With --follow and --json each event is one line.",
		Example: "  cardd events --volume db --since 2h\n  cardd events --kind takeover,fault --follow",
	}
	flags, labels := cmd.Flags(), addFilterFlag(cmd)
	follow := flags.BoolP("follow", "f", false, "go on to show new events, also across restarts of the node")
	volume := flags.String("volume", "", "show only the events of the volume `NAME`")
	kinds := flags.StringSlice("kind", nil, "show only these `KINDS`: "+strings.Join(api.OccurrenceKinds, ", "))
	since := flags.String("since", "", "begin at a `TIME`: an age such as 2h, or a local time such as \"2026-12-25 22:00\"")
	until := flags.String("until", "", "end at a `TIME`")
	limit := flags.IntP("limit", "n", 0, "show only the newest `N` of the past events")
	cmd.RunE = withNode(func(cmd *cobra.Command, node *client.Client, _ []string) error {
		if *limit < 0 || *follow && *until != "" {
			return usageError("--limit cannot be negative, and --follow takes no --until")
		}
		query := url.Values{"volume": {*volume}, "kind": *kinds, "label": labels.given}
		for name, given := range map[string]string{"since": *since, "until": *until} {
			if at, valid := parseMoment(given, time.Now()); valid {
				query.Set(name, at.Format(time.RFC3339Nano))
			} else if given != "" {
				return usageError("--%s cannot be %.80q; give an age such as 90m, or a time such as \"2026-12-25 22:00\"", name, given)
			}
		}
		history, err := node.Events(cmd.Context(), query)
		if err != nil {
			return err
		}
		past := history.Events
		if *limit > 0 {
			past = past[max(0, len(past)-*limit):]
		}
		if !*follow {
			return report(cmd, past, func(w io.Writer) {
				for _, o := range past {
					view.Event(w, o)
				}
			})
		}
		for _, o := range past {
			if err := printEvent(cmd, o); err != nil {
				return err
			}
		}
		return node.FollowEvents(cmd.Context(), query, history, func(o api.Occurrence) error { return printEvent(cmd, o) }, func(err error) {
			fmt.Fprintln(cmd.ErrOrStderr(), "cardd: waiting for the node:", text.Safe(err.Error()))
		})
	})
	return cmd
}

func printEvent(cmd *cobra.Command, o api.Occurrence) error {
	if wantsJSON(cmd) {
		return json.NewEncoder(cmd.OutOrStdout()).Encode(o)
	}
	return report(cmd, o, func(w io.Writer) { view.Event(w, o) })
}

// parseMoment reads an age, or a time that is local unless it has a zone.
func parseMoment(given string, now time.Time) (_ time.Time, valid bool) {
	if age, err := time.ParseDuration(given); err == nil {
		return now.Add(-age), age >= 0
	}
	for _, layout := range []string{time.RFC3339, time.DateTime, "2006-01-02 15:04", time.DateOnly} {
		if at, err := time.ParseInLocation(layout, given, now.Location()); err == nil {
			return at, true
		}
	}
	return time.Time{}, false
}
