package admin

import (
	"fmt"
	"net/http"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/health"
)

// watchRoutes are the status page and what it reads.
func (h *handler) watchRoutes() []route {
	return append(pageRoutes(), []route{
		{"GET /v1/status", watcher, h.call(h.status)},
		{"GET /v1/status/backups/{name}", watcher, h.call(h.volumeBackups(new(backupList)))},
		{"GET /v1/events", viewer, h.call(h.events)},
	}...)
}

func (h *handler) ready(w http.ResponseWriter, _ *http.Request) {
	if err := h.Monitor.Ready(); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}

func (h *handler) status(r *http.Request) (any, error) {
	passes, err := filterOf(r)
	if err != nil {
		return nil, err
	}
	s := h.Monitor.Status(r.Context())
	if scoped := len(api.CallerOf(r.Context()).Scope) > 0; scoped {
		s = health.Confine(health.Narrow(s, passes))
	} else if r.URL.RawQuery != "" {
		s = health.Narrow(s, passes)
	}
	s.Problems = list(s.Problems)
	s.Warnings, s.Members, s.Volumes = list(s.Warnings), list(s.Members), allPublic(s.Volumes)
	s.Bank.Levels, s.Bank.Accounts = list(s.Bank.Levels), list(s.Bank.Accounts)
	return s, nil
}
