package admin

import (
	"encoding/json"
	"net/http"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
)

func (h *handler) listBackups(r *http.Request) (any, error) {
	backups, err := h.Backups.ListBackups(r.Context())
	return filtered(r, backups, err)
}

func (h *handler) initBackups(r *http.Request) (any, error) {
	return nil, h.Backups.InitBackups(r.Context())
}

func (h *handler) showBackup(r *http.Request) (any, error) {
	return h.Backups.ShowBackup(r.Context(), r.PathValue("name"), r.PathValue("snapshot"))
}

func (h *handler) createBackup(r *http.Request, _ struct{}, progress api.Progress) error {
	return h.Backups.CreateBackup(r.Context(), r.PathValue("name"), r.PathValue("snapshot"), progress)
}

func (h *handler) verifyBackup(r *http.Request, _ struct{}, progress api.Progress) error {
	return h.Backups.VerifyBackup(r.Context(), r.PathValue("name"), r.PathValue("snapshot"), progress)
}

func (h *handler) deleteBackup(r *http.Request, body api.DeleteBackup) (any, error) {
	return nil, h.Backups.DeleteBackup(r.Context(), r.PathValue("name"), r.PathValue("snapshot"), body.Force)
}

func (h *handler) restoreBackup(r *http.Request, body json.RawMessage) (any, error) {
	var request api.Restore
	patch, err := readPatch(body, &request)
	if err != nil {
		return nil, err
	}
	delete(patch, "name")
	return answerVolume(h.Backups.Restore(r.Context(), r.PathValue("name"), r.PathValue("snapshot"), request.Name, patching[conf.Settings](patch)))
}
