package admin

import (
	"encoding/json"
	"net/http"
	"slices"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/label"
)

func (h *handler) listAccess(r *http.Request) (any, error) {
	tokens := h.Access.ListAccess(r.Context())
	return filtered(r, tokens, h.checkInformed(r, len(tokens), "tokens"))
}

func (h *handler) createAccess(r *http.Request, body api.CreateAccess) (any, error) {
	return h.Access.CreateAccess(r.Context(), body)
}

func (h *handler) revokeAccess(r *http.Request) (any, error) {
	return nil, h.Access.RevokeAccess(r.Context(), r.PathValue("name"))
}

// listQuotas shows a caller with a scope the quotas on the labels of that scope.
func (h *handler) listQuotas(r *http.Request) (any, error) {
	filter, err := queryFilter(r)
	if err != nil {
		return nil, err
	}
	quotas, scope := h.Access.ListQuotas(r.Context()), api.CallerOf(r.Context()).Scope
	err = h.checkInformed(r, len(quotas), "quotas")
	quotas = slices.DeleteFunc(quotas, func(q api.Quota) bool { return len(scope) > 0 && !label.Filter(q.LabelSet()).Matches(scope) })
	for i := range quotas {
		quotas[i].OfCaller = len(scope) > 0
	}
	return label.Keep(quotas, filter.Matches), err
}

func (h *handler) setQuota(r *http.Request, body json.RawMessage) (any, error) {
	patch, err := readPatch(body, new(api.QuotaLimits))
	if err != nil {
		return nil, err
	}
	return h.Access.SetQuota(r.Context(), r.PathValue("label"), patching[api.QuotaLimits](patch))
}

func (h *handler) deleteQuota(r *http.Request) (any, error) {
	return nil, h.Access.DeleteQuota(r.Context(), r.PathValue("label"))
}

func (h *handler) limitPool(r *http.Request, body api.LimitPool) (any, error) {
	if body.Overprovision == nil {
		return nil, missing("overprovision")
	}
	return nil, h.Access.LimitPool(r.Context(), *body.Overprovision)
}
