package admin

import (
	"net/http"

	"github.com/cardd/cardd/internal/daemon/api"
)

func failureOf(err error) (status int, _ api.Failure) { return api.StatusOf(err), api.FailureOf(err) }

func writeFailure(w http.ResponseWriter, err error) {
	status, failure := failureOf(err)
	if status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", `Bearer realm="cardd"`)
	}
	writeJSON(w, status, failure)
}

// unrouted gives the mux's own refusals the form of every other failure.
type unrouted struct {
	http.ResponseWriter
	request *http.Request
	refused bool
}

func (u *unrouted) WriteHeader(status int) {
	method, path := u.request.Method, u.request.URL.Path
	switch u.refused = true; status {
	case http.StatusNotFound:
		writeFailure(u.ResponseWriter, api.Errorf(api.ErrNoRoute, "this node has no route %.200q; /v1/openapi.json lists those that its version has", path))
	case http.StatusMethodNotAllowed:
		writeFailure(u.ResponseWriter, api.Errorf(api.ErrNoMethod, "%.200q takes no %.20s; use %s", path, method, u.Header().Get("Allow")))
	default:
		u.refused = false
		u.ResponseWriter.WriteHeader(status)
	}
}

func (u *unrouted) Write(p []byte) (int, error) {
	if u.refused {
		return len(p), nil
	}
	return u.ResponseWriter.Write(p)
}
