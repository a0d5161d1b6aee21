package admin

import (
	"context"
	"errors"
	"net/http"

	"github.com/cardd/cardd/internal/daemon/api"
)

var statusOfKind = []struct {
	kind   error
	status int
	code   string
}{
	{api.ErrOnlyDownload, http.StatusUnprocessableEntity, "only_download"},
	{api.ErrInvalid, http.StatusBadRequest, "invalid"},
	{api.ErrNotFound, http.StatusNotFound, "not_found"},
	{api.ErrConflict, http.StatusConflict, "conflict"},
	{api.ErrTooLarge, http.StatusRequestEntityTooLarge, "too_large"},
	{api.ErrUnavailable, http.StatusServiceUnavailable, "unavailable"},
	{context.Canceled, http.StatusServiceUnavailable, "unavailable"},
	{context.DeadlineExceeded, http.StatusServiceUnavailable, "unavailable"},
}

func failureOf(err error) (status int, _ api.Failure) {
	for _, s := range statusOfKind {
		if errors.Is(err, s.kind) {
			return s.status, api.Failure{Error: err.Error(), Code: s.code}
		}
	}
	return http.StatusInternalServerError, api.Failure{Error: err.Error(), Code: "internal"}
}

func writeFailure(w http.ResponseWriter, err error) {
	status, failure := failureOf(err)
	writeJSON(w, status, failure)
}
