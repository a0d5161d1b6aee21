package admin

import (
	"net/http"

	"github.com/cardd/cardd/internal/daemon/api"
)

func (h *handler) evict(r *http.Request, body api.Initiator) (any, error) {
	return answerVolume(h.Volumes.Evict(r.Context(), r.PathValue("name"), body.Initiator))
}

func (h *handler) admit(r *http.Request, body api.Initiator) (any, error) {
	if body.Initiator == "" {
		return nil, missing("initiator")
	}
	return answerVolume(h.Volumes.Readmit(r.Context(), r.PathValue("name"), body.Initiator))
}
