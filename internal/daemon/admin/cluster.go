package admin

import (
	"net/http"

	"github.com/cardd/cardd/internal/daemon/api"
)

func (h *handler) drainNode(r *http.Request, body api.Drain) (any, error) {
	return nil, h.Cluster.Drain(r.Context(), r.PathValue("name"), body)
}

func (h *handler) removeNode(r *http.Request) (any, error) {
	return nil, h.Cluster.Remove(r.Context(), r.PathValue("name"))
}

func (h *handler) rotateKey(r *http.Request, body api.RotateKey) (any, error) {
	if body.Key == "" {
		return nil, missing("key")
	}
	return nil, h.Cluster.RotateKey(r.Context(), body.Key)
}

func (h *handler) diagnose(r *http.Request) (any, error) {
	return list(h.Cluster.Diagnose(r.Context())), nil
}
