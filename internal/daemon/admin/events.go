package admin

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
)

const maxEventsWait = time.Minute

// eventsQuery is the query of GET /v1/events, but for its labels.
type eventsQuery struct {
	volume, cursor string
	kinds          []string
	since, until   time.Time
	limit          int
	wait           time.Duration
}

func parseEventsQuery(query url.Values) (q eventsQuery, err error) {
	for name, values := range query {
		var want string
		switch value := values[len(values)-1]; name {
		case "label":
		case "volume":
			q.volume = value
		case "cursor":
			q.cursor = value
		case "kind":
			want, q.kinds = "some of "+strings.Join(api.OccurrenceKinds, ", "), strings.Split(strings.Join(values, ","), ",")
			err = check(!slices.ContainsFunc(q.kinds, func(kind string) bool { return !slices.Contains(api.OccurrenceKinds, kind) }))
		case "since":
			want, err = "a time such as 2026-12-25T22:00:00Z", q.since.UnmarshalText([]byte(value))
		case "until":
			want, err = "a time such as 2026-12-25T22:00:00Z", q.until.UnmarshalText([]byte(value))
		case "limit":
			q.limit, err = strconv.Atoi(value)
			want, err = "a number from 0 up", errors.Join(err, check(q.limit >= 0))
		case "wait":
			q.wait, err = time.ParseDuration(value)
			want, err = "a duration of at most 1m", errors.Join(err, check(q.wait >= 0 && q.wait <= maxEventsWait))
		default:
			return q, api.Errorf(api.ErrInvalid, "events have no filter %.40q; use volume, label, kind, since, until, limit, cursor or wait", name)
		}
		if err != nil {
			return q, api.Errorf(api.ErrInvalid, "%s cannot be %.80q; give %s", name, strings.Join(values, ","), want)
		}
	}
	return q, nil
}

func check(valid bool) error {
	if !valid {
		return api.ErrInvalid
	}
	return nil
}

func (q eventsQuery) matches(o api.Occurrence) bool {
	return (q.volume == "" || o.Volume == q.volume) && (q.kinds == nil || slices.Contains(q.kinds, o.Kind)) &&
		!o.Time.Before(q.since) && (q.until.IsZero() || !o.Time.After(q.until))
}

func (h *handler) events(r *http.Request) (any, error) {
	passes, err := filterOf(r)
	if err != nil {
		return nil, err
	}
	q, err := parseEventsQuery(r.URL.Query())
	if err != nil {
		return nil, err
	}
	history, err := h.Monitor.History(r.Context(), q.cursor, q.wait, func(o api.Occurrence) bool { return q.matches(o) && passes(o.Labels) })
	if errors.Is(err, context.Canceled) && q.wait > 0 { // the next call finds out why
		return api.History{Events: []api.Occurrence{}, Cursor: q.cursor}, nil
	}
	if q.limit > 0 {
		history.Events = history.Events[max(0, len(history.Events)-q.limit):]
	}
	if caller := api.CallerOf(r.Context()); len(caller.Scope) > 0 {
		for i, o := range history.Events {
			if o.From != "" && o.By != caller.Name && o.Outcome != api.OutcomeOK { // it may name any volume
				history.Events[i].Error, history.Events[i].Values = "", nil
			}
		}
	}
	return history, err
}
