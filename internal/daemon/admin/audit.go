package admin

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"sync"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/events"
)

const (
	// maxAudited is how much of a body is kept for its values.
	maxAudited = maxImportLine
	// These bound the names that a request which is refused may bring into the history.
	maxSubjects, maxSubject = 256, 128
)

// audited is the body of a request that manages the cluster, with what its event needs from before the work.
type audited struct {
	io.ReadCloser
	// labels are those of the volume in the path, which the request may delete.
	labels map[string]string

	mu   sync.Mutex
	head []byte
}

type auditedKey struct{}

func (a *audited) Read(p []byte) (int, error) {
	n, err := a.ReadCloser.Read(p)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.head = append(a.head, p[:min(n, maxAudited-len(a.head))]...)
	return n, err
}

// fields decodes the JSON that the body begins with. Other bodies have none.
func (a *audited) fields() map[string]any {
	a.mu.Lock()
	defer a.mu.Unlock()
	var fields map[string]any
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(a.head, []byte("\ufeff"))))
	if decoder.Decode(&fields) != nil || fields == nil {
		return map[string]any{}
	}
	return fields
}

// manages is false for reads, and for buffers and hints, which are I/O.
func manages(r *http.Request) bool {
	return r.Method != http.MethodGet && r.Method != http.MethodHead && !under(r, "buffers") && !strings.HasSuffix(r.Pattern, "/hints")
}

// under reports whether the route lies in an area of the API.
func under(r *http.Request, area string) bool { return strings.Contains(r.Pattern, " /v1/"+area) }

func volumeInPath(r *http.Request) string {
	if under(r, "volumes") || under(r, "backups") {
		return r.PathValue("name")
	}
	return ""
}

// begin prepares a request for audit, before its body is read.
func (h *handler) begin(r *http.Request) *http.Request {
	if !manages(r) {
		return r
	}
	body := &audited{ReadCloser: r.Body}
	body.labels, _ = h.Monitor.LabelsOf(volumeInPath(r), r.PathValue("snapshot"))
	r = r.WithContext(context.WithValue(r.Context(), auditedKey{}, body))
	r.Body = body
	return r
}

// audit logs each request that manages the cluster, and makes an event of it for each volume that it is about.
func (h *handler) audit(r *http.Request, err error) {
	if !manages(r) {
		return
	}
	body, begun := r.Context().Value(auditedKey{}).(*audited)
	if !begun {
		body = new(audited)
	}
	caller, fields := api.CallerOf(r.Context()), body.fields()
	volumes, snapshot := subjects(r, fields)
	o := describeRequest(r, fields, err)
	reason := zap.Skip()
	if o.Error != "" {
		reason = zap.String("error", o.Error)
	}
	h.Logger.Info("admin request", zap.String("method", r.Method), zap.String("path", strings.TrimPrefix(o.Text, r.Method+" ")),
		zap.String("by", o.By), zap.String("from", o.From), zap.String("outcome", o.Outcome), reason)
	for _, o.Volume = range volumes {
		var exists bool
		if o.Labels, exists = h.Monitor.LabelsOf(o.Volume, snapshot); !exists && o.Volume == volumeInPath(r) {
			o.Labels = body.labels
		}
		// What one team tries on the name of another's volume is no event of that volume.
		if !caller.Sees(o.Labels) {
			if o.Labels = nil; err == nil {
				o.Labels = caller.Scope
			}
		}
		h.Monitor.Record(o)
	}
}

// CodeOf is the code under which the API would report an error.
func CodeOf(err error) string {
	_, failure := failureOf(err)
	return failure.Code
}

func describeRequest(r *http.Request, fields map[string]any, err error) api.Occurrence {
	o := api.Occurrence{Kind: api.KindChange, Text: r.Method + " " + r.URL.Path, By: api.CallerOf(r.Context()).Name, From: r.RemoteAddr, Outcome: api.OutcomeOK}
	if o.From == "@" || o.From == "" {
		o.From = socketName
	}
	if under(r, "backups") {
		o.Kind = api.KindBackup
	} else if strings.Contains(r.Pattern, "/snapshots") {
		o.Kind = api.KindSnapshot
	}
	if err != nil {
		o.Outcome, o.Error = CodeOf(err), err.Error()
		// Where a token's ID belongs, a mistake may have put the token.
		if strings.Contains(r.Pattern, "{") && volumeInPath(r) == "" && !under(r, "nodes") && !under(r, "quotas") {
			o.Text, o.Error = r.Pattern, ""
		}
	}
	events.SetValues(&o, fields)
	return o
}

// subjects names the volumes that a request is about, or for one that is about none, "". It takes a group
// out of the fields, so that the event of one volume names no other.
func subjects(r *http.Request, fields map[string]any) (volumes []string, snapshot string) {
	text := func(value any) string {
		name, _ := value.(string)
		return name[:min(len(name), maxSubject)]
	}
	switch group, _ := fields["volumes"].([]any); {
	case r.Pattern == "POST /v1/volumes", strings.HasSuffix(r.Pattern, "/restore"):
		return []string{text(fields["name"])}, ""
	case len(group) > 0:
		delete(fields, "volumes")
		for _, name := range group[:min(len(group), maxSubjects)] {
			volumes = append(volumes, text(name))
		}
		return volumes, ""
	}
	return []string{cmp.Or(text(volumeInPath(r)), text(fields["volume"]))}, cmp.Or(r.PathValue("snapshot"), text(fields["snapshot"]))
}
