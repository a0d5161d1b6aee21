package admin

import (
	"net/http"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
)

func (h *handler) listTokens(r *http.Request) (any, error) {
	return list(h.Bank.Tokens(r.Context())), nil
}

func (h *handler) issueToken(r *http.Request, body api.IssueToken) (any, error) {
	var lifetime time.Duration
	if body.Lifetime != "" {
		var err error
		if lifetime, err = time.ParseDuration(body.Lifetime); err != nil || lifetime <= 0 {
			return nil, api.Errorf(api.ErrInvalid, "%.80q is no lifetime; write one such as 90m or 720h", body.Lifetime)
		}
	}
	return h.Bank.IssueToken(r.Context(), body.Name, lifetime)
}

func (h *handler) revokeToken(r *http.Request) (any, error) {
	return nil, h.Bank.RevokeToken(r.Context(), r.PathValue("id"))
}

// putBuffer leaves the size limit to the bank, which stops reading at it.
func (h *handler) putBuffer(r *http.Request) (any, error) {
	return nil, h.Bank.PutBuffer(r.Context(), r.PathValue("key"), r.URL.Query().Get("reliability"), r.Body)
}

func (h *handler) getBuffer(r *http.Request) (any, error) {
	return h.Bank.GetBuffer(r.Context(), r.PathValue("key"))
}

func (h *handler) deleteBuffer(r *http.Request) (any, error) {
	return nil, h.Bank.DeleteBuffer(r.Context(), r.PathValue("key"))
}
