package admin

import (
	"net/http"
	"net/url"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/label"
)

// filterOf returns a test for the labels that the caller may see and has asked for with ?label=.
func filterOf(r *http.Request) (func(labels map[string]string) bool, error) {
	query, err := url.ParseQuery(r.URL.RawQuery) // r.URL.Query would drop a bad pair, and so list too much
	var filter label.Filter
	if err == nil {
		filter, err = label.ParseFilter(query["label"]...)
	}
	if err != nil {
		return nil, api.Errorf(api.ErrInvalid, "the query: %w", err)
	}
	caller := api.CallerOf(r.Context())
	return func(labels map[string]string) bool { return caller.Sees(labels) && filter.Matches(labels) }, nil
}

// filtered answers with those of a list's items that pass filterOf.
func filtered[T api.Labelled](r *http.Request, items []T, err error) (any, error) {
	passes, bad := filterOf(r)
	if bad != nil {
		return nil, bad
	}
	return label.Keep(items, passes), err
}
