package admin

import (
	"net/http"

	"github.com/cardd/cardd/internal/daemon/api"
)

// listSnapshots lists all where the route has no name.
func (h *handler) listSnapshots(r *http.Request) (any, error) {
	snapshots, err := h.Volumes.ListSnapshots(r.Context(), r.PathValue("name"), r.URL.Query().Get("frees") != "false")
	if err == nil {
		err = h.checkInformed(r, len(snapshots), "snapshots")
	}
	return filtered(r, snapshots, err)
}

func (h *handler) createSnapshots(r *http.Request, body api.CreateSnapshots) (any, error) {
	return h.Volumes.SnapshotGroup(r.Context(), body.Volumes, body.Name)
}

func (h *handler) diffSnapshots(r *http.Request) (any, error) {
	return h.Volumes.Diff(r.Context(), r.URL.Query().Get("from"), r.URL.Query().Get("to"))
}

func (h *handler) rollBackVolume(r *http.Request, body api.Rollback) (any, error) {
	if body.Snapshot == "" {
		return nil, missing("snapshot")
	}
	return answerVolume(h.Volumes.Rollback(r.Context(), r.PathValue("name"), body.Snapshot))
}

func (h *handler) renameVolume(r *http.Request, body api.Rename) (any, error) {
	if body.Name == "" {
		return nil, missing("name")
	}
	return answerVolume(h.Volumes.Rename(r.Context(), r.PathValue("name"), body.Name))
}

// retireVolume is no option of deleteVolume, since the first release would ignore that and delete the snapshots.
func (h *handler) retireVolume(r *http.Request) (any, error) {
	return nil, h.Volumes.Delete(r.Context(), r.PathValue("name"), true)
}
