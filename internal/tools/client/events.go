package client

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/url"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	// eventsWait stays under readTimeout.
	eventsWait, eventsRetry = "20s", 300 * time.Millisecond
	// maxRemembered is several times what a history holds.
	maxRemembered = 100_000
)

// Events lists the history that a query selects.
func (c *Client) Events(ctx context.Context, query url.Values) (api.History, error) {
	return Get[api.History](ctx, c, Path("events")+"?"+query.Encode())
}

// FollowEvents shows each event that comes after first, which the same query gave, once. It outlasts
// restarts of the node, and calls lost as each outage begins. It returns nil when ctx ends.
func (c *Client) FollowEvents(ctx context.Context, query url.Values, first api.History, show func(api.Occurrence) error, lost func(error)) error {
	// A new process lists everything again, so its cursor alone would repeat events.
	seen := idsOf(first.Events)
	query = maps.Clone(query)
	query.Set("wait", eventsWait)
	for cursor, away := first.Cursor, false; ; {
		if len(seen) > maxRemembered {
			cursor = "" // to learn which of them are gone for good
		}
		query.Set("cursor", cursor)
		history, err := c.Events(ctx, query)
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, ErrUnreachable), errors.Is(err, api.ErrUnavailable), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, context.DeadlineExceeded):
			if !away {
				lost(err)
			}
			away = wake.Pause(ctx, nil, eventsRetry)
			continue
		case err != nil:
			return err
		}
		for _, o := range history.Events {
			if !seen[o.ID] {
				if err := show(o); err != nil {
					return err
				}
				seen[o.ID] = true
			}
		}
		if cursor == "" {
			seen = idsOf(history.Events)
		}
		cursor, away = history.Cursor, false
	}
}

func idsOf(events []api.Occurrence) map[string]bool {
	ids := map[string]bool{}
	for _, o := range events {
		ids[o.ID] = true
	}
	return ids
}
