package admin

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/label"
)

// queryFilter reads each ?label=.
func queryFilter(r *http.Request) (filter label.Filter, _ error) {
	query, err := url.ParseQuery(r.URL.RawQuery) // r.URL.Query would drop a bad pair, and so list too much
	if err == nil {
		filter, err = label.ParseFilter(query["label"]...)
	}
	if err != nil && strings.Contains(r.URL.RawQuery, "label") {
		return nil, api.Errorf(api.ErrInvalid, "the query: %w", err)
	}
	return filter, nil
}

// filterOf returns a test for the labels that the caller may see and has asked for.
func filterOf(r *http.Request) (func(labels map[string]string) bool, error) {
	filter, err := queryFilter(r)
	caller := api.CallerOf(r.Context())
	return func(labels map[string]string) bool { return caller.Sees(labels) && filter.Matches(labels) }, err
}

// filtered answers with those of a list's items that pass filterOf.
func filtered[T api.Labelled](r *http.Request, items []T, err error) (any, error) {
	passes, bad := filterOf(r)
	if bad != nil {
		return nil, bad
	}
	return label.Keep(items, passes), err
}

// checkInformed refuses the empty list of a node that has not joined yet, since there may be many.
// One that knows a volume has joined, and may only be opening it.
func (h *handler) checkInformed(r *http.Request, known int, things string) error {
	if known > 0 {
		return nil
	}
	if err := h.Monitor.Ready(); err != nil && len(h.Volumes.List(r.Context())) == 0 {
		return api.Errorf(api.ErrUnavailable, "this node cannot list the %s yet: %w", things, err)
	}
	return nil
}
