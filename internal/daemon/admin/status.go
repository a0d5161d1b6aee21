package admin

import (
	"fmt"
	"net/http"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/health"
)

// watchRoutes are the status page and what it reads.
func (h *handler) watchRoutes() []route {
	return []route{
		{pattern: "GET /{$}", handler: pageFile("index.html")},
		{pattern: "GET /page.css", handler: pageFile("page.css")},
		{pattern: "GET /page.js", handler: pageFile("page.js")},
		{pattern: "GET /v1/status", handler: h.call(h.status)},
	}
}

func (h *handler) ready(w http.ResponseWriter, _ *http.Request) {
	if err := h.Monitor.Ready(); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}

func (h *handler) status(r *http.Request) (any, error) {
	s := h.Monitor.Status(r.Context())
	if caller := api.CallerOf(r.Context()); len(caller.Scope) > 0 {
		s = health.Confine(health.Narrow(s, caller.Sees))
	}
	s.Problems = list(s.Problems)
	s.Warnings, s.Members, s.Volumes = list(s.Warnings), list(s.Members), allPublic(s.Volumes)
	s.Bank.Levels, s.Bank.Accounts = list(s.Bank.Levels), list(s.Bank.Accounts)
	return s, nil
}
