package admin

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"net/url"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
)

// list makes nil an empty list, which is what JSON clients expect.
func list[T any](items []T) []T {
	if items == nil {
		return []T{}
	}
	return items
}

// public is the last guard against a secret in an answer.
func public(v api.Volume) api.Volume {
	v.Settings, v.SettingsTag = catalog.WithoutSecrets(v.Settings), settingsTag(v.Settings)
	v.Layers, v.Snapshots, v.Sessions = list(v.Layers), list(v.Snapshots), list(v.Sessions)
	return v
}

func settingsTag(s conf.Settings) string {
	data, _ := json.Marshal(catalog.WithoutSecrets(s)) // plain data
	return fmt.Sprintf("%.12x", sha256.Sum256(data))
}

func allPublic(volumes []api.Volume) []api.Volume {
	all := make([]api.Volume, len(volumes))
	for i, v := range volumes {
		all[i] = public(v)
	}
	return all
}

func answerVolume(v api.Volume, err error) (any, error) { return public(v), err }

func (h *handler) listVolumes(r *http.Request) (any, error) {
	volumes := h.Volumes.List(r.Context())
	return filtered(r, allPublic(volumes), h.checkInformed(r, len(volumes), "volumes"))
}

func (h *handler) createVolume(r *http.Request, body api.CreateVolume) (any, error) {
	return answerVolume(h.Volumes.Create(r.Context(), body))
}

func (h *handler) showVolume(r *http.Request) (any, error) {
	return answerVolume(h.Volumes.Show(r.Context(), r.PathValue("name")))
}

var errChanged = api.Errorf(api.ErrConflict, "the settings have changed since they had that tag; read the volume again")

// setVolume applies a JSON merge patch (RFC 7396) to the settings.
func (h *handler) setVolume(r *http.Request, body json.RawMessage) (any, error) {
	patch, err := readPatch(body, new(conf.Settings))
	if err != nil {
		return nil, err
	}
	query, err := url.ParseQuery(r.URL.RawQuery) // r.URL.Query would drop a bad pair, and so the condition
	if err != nil {
		return nil, api.Errorf(api.ErrInvalid, "the query: %w", err)
	}
	changed := false
	v, err := h.Volumes.Set(r.Context(), r.PathValue("name"), func(s *conf.Settings) error {
		if changed = query.Has("settings_tag") && query.Get("settings_tag") != settingsTag(*s); changed {
			return errChanged
		}
		return patching[conf.Settings](patch)(s)
	})
	if changed {
		err = errChanged
	}
	return answerVolume(v, err)
}

// readPatch also decodes the body into shape, which finds wrong fields and types.
func readPatch(body json.RawMessage, shape any) (patch map[string]any, err error) {
	if err = decodeStrictly(body, shape); err == nil {
		err = decodeStrictly(body, &patch)
	}
	return patch, err
}

func patching[T any](patch map[string]any) func(*T) error {
	return func(s *T) error {
		fields, err := recode[map[string]any](s)
		if err == nil {
			*s, err = recode[T](merge(fields, patch))
		}
		return err
	}
}

func recode[T any](from any) (to T, _ error) {
	data, err := json.Marshal(from)
	if err == nil {
		err = decodeStrictly(data, &to)
	}
	return to, err
}

func merge(fields, patch map[string]any) map[string]any {
	if fields == nil {
		fields = map[string]any{}
	}
	for key, value := range patch {
		switch value := value.(type) {
		case nil:
			delete(fields, key)
		case map[string]any:
			inner, _ := fields[key].(map[string]any)
			fields[key] = merge(inner, value)
		default:
			fields[key] = value
		}
	}
	return fields
}

func (h *handler) deleteVolume(r *http.Request) (any, error) {
	if r.URL.RawQuery != "" { // a wrong guess would cost the snapshots
		return nil, api.Errorf(api.ErrInvalid, "this route takes no query; to keep the snapshots, POST to /v1/volumes/NAME/retire")
	}
	return nil, h.Volumes.Delete(r.Context(), r.PathValue("name"), false)
}

func (h *handler) resizeVolume(r *http.Request, body api.Resize) (any, error) {
	if body.Size == 0 {
		return nil, missing("size")
	}
	return answerVolume(h.Volumes.Resize(r.Context(), r.PathValue("name"), int64(body.Size)))
}

func (h *handler) moveVolume(r *http.Request, body api.Move) (any, error) {
	if body.Node == "" {
		return nil, missing("node")
	}
	return answerVolume(h.Volumes.Move(r.Context(), r.PathValue("name"), body.Node, body.Pin))
}

func (h *handler) recoverVolume(r *http.Request, body api.Recover) (any, error) {
	if !body.AcceptLoss {
		return nil, api.Errorf(api.ErrInvalid, `recovery loses the writes in the journal; send {"accept_loss": true} to agree`)
	}
	return nil, h.Volumes.Recover(r.Context(), r.PathValue("name"))
}

func (h *handler) flattenVolume(r *http.Request, _ struct{}, progress api.Progress) error {
	return h.Volumes.Flatten(r.Context(), r.PathValue("name"), progress)
}

func (h *handler) verifyVolume(r *http.Request, _ struct{}, progress api.Progress) error {
	return h.Volumes.Verify(r.Context(), r.PathValue("name"), progress)
}

func (h *handler) showPool(r *http.Request) (any, error) { return h.Volumes.ShowPool(r.Context()) }

func (h *handler) checkPool(r *http.Request, body api.CheckPool) (any, error) {
	return h.Volumes.CheckPool(r.Context(), body)
}

func (h *handler) acceptPool(r *http.Request) (any, error) { return h.Volumes.AcceptPool(r.Context()) }

func (h *handler) adoptPool(r *http.Request) (any, error) { return h.Volumes.AdoptPool(r.Context()) }

func (h *handler) exportVolume(r *http.Request, body api.Export, progress api.Progress) error {
	if body.Path == "" {
		return missing("path")
	}
	source := r.PathValue("name")
	if body.Snapshot != "" {
		source += "@" + body.Snapshot
	}
	if body.Format == "" {
		body.Format = "raw"
	}
	return h.Volumes.Export(r.Context(), source, body.Path, body.Format, progress)
}

func (h *handler) hint(r *http.Request, body api.Hints) (any, error) {
	if len(body.Ranges) > api.MaxHints {
		return nil, api.Errorf(api.ErrTooLarge, "%d ranges are too many; send at most %d at a time", len(body.Ranges), api.MaxHints)
	}
	for _, hint := range body.Ranges {
		if err := checkRange(hint); err != nil {
			return nil, err
		}
	}
	accepted, err := h.Volumes.Hint(r.Context(), r.PathValue("name"), body.Ranges)
	return api.HintsTaken{Accepted: accepted}, err
}

func (h *handler) warm(r *http.Request, body api.Warm, progress api.Progress) error {
	if body.Range != nil {
		if body.Profile {
			return api.Errorf(api.ErrInvalid, "give a range or the profile, not both")
		}
		if err := checkRange(*body.Range); err != nil {
			return err
		}
	}
	return h.Volumes.Warm(r.Context(), r.PathValue("name"), body, progress)
}

func checkRange(r api.Range) error {
	if r.Offset < 0 || r.Length <= 0 || r.Offset > math.MaxInt64-r.Length {
		return api.Errorf(api.ErrInvalid, "offset %d and length %d are no range; give bytes within the volume, and a length above 0", r.Offset, r.Length)
	}
	return nil
}

func (h *handler) createSnapshot(r *http.Request, body api.CreateSnapshot) (any, error) {
	return h.Volumes.Snapshot(r.Context(), r.PathValue("name"), body.Name)
}

func (h *handler) deleteSnapshot(r *http.Request, _ struct{}, progress api.Progress) error {
	return h.Volumes.DeleteSnapshot(r.Context(), r.PathValue("name"), r.PathValue("snapshot"), progress)
}

func (h *handler) dropCache(r *http.Request, body api.DropCache) (any, error) {
	return nil, h.Volumes.DropCache(r.Context(), body.Volume)
}

func missing(field string) error {
	return api.Errorf(api.ErrInvalid, "the request needs %q", field)
}
