package admin

import (
	"net/http"
	"net/http/pprof"

	"github.com/prometheus/client_golang/prometheus/promhttp"
)

type handler struct{ Options }

type route struct {
	pattern string
	handler http.Handler
}

// openRoutes change nothing and return no stored data.
func (h *handler) openRoutes() []route {
	return append(h.watchRoutes(), []route{
		{"GET /readyz", http.HandlerFunc(h.ready)},
		{"GET /metrics", promhttp.HandlerFor(h.Metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 8})},
		{"GET /v1/openapi.json", h.call(openAPI)},
	}...)
}

func (h *handler) guardedRoutes() []route {
	return []route{
		{"GET /v1/volumes", h.call(h.listVolumes)},
		{"POST /v1/volumes", h.call(withBody(h.createVolume))},
		{"GET /v1/volumes/{name}", h.call(h.showVolume)},
		{"PATCH /v1/volumes/{name}", h.call(withBody(h.setVolume))},
		{"DELETE /v1/volumes/{name}", h.callWithin(drainTimeout, h.deleteVolume)},
		{"POST /v1/volumes/{name}/retire", h.callWithin(drainTimeout, h.retireVolume)},
		{"POST /v1/volumes/{name}/resize", h.call(withBody(h.resizeVolume))},
		{"POST /v1/volumes/{name}/move", h.call(withBody(h.moveVolume))},
		{"POST /v1/volumes/{name}/rename", h.call(withBody(h.renameVolume))},
		{"POST /v1/volumes/{name}/rollback", h.callWithin(drainTimeout, withBody(h.rollBackVolume))},
		{"POST /v1/volumes/{name}/recover", h.call(withBody(h.recoverVolume))},
		{"POST /v1/volumes/{name}/flatten", stream(h, h.flattenVolume)},
		{"POST /v1/volumes/{name}/verify", stream(h, h.verifyVolume)},
		{"POST /v1/volumes/{name}/export", stream(h, h.exportVolume)},
		{"POST /v1/volumes/{name}/import", http.HandlerFunc(h.importVolume)},
		{"POST /v1/volumes/{name}/download", http.HandlerFunc(h.downloadVolume)},
		{"POST /v1/volumes/{name}/hints", h.call(withBody(h.hint))},
		{"POST /v1/volumes/{name}/warm", stream(h, h.warm)},
		{"GET /v1/volumes/{name}/snapshots", h.call(h.listSnapshots)},
		{"POST /v1/volumes/{name}/snapshots", h.callWithin(drainTimeout, withBody(h.createSnapshot))},
		{"DELETE /v1/volumes/{name}/snapshots/{snapshot}", stream(h, h.deleteSnapshot)},
		{"GET /v1/snapshots", h.call(h.listSnapshots)},
		{"POST /v1/snapshots", h.callWithin(drainTimeout, withBody(h.createSnapshots))},
		{"GET /v1/snapshots/diff", h.callWithin(drainTimeout, h.diffSnapshots)},
		{"GET /v1/backups", h.call(h.listBackups)},
		{"POST /v1/backups/init", h.call(h.initBackups)},
		{"GET /v1/backups/{name}/{snapshot}", h.call(h.showBackup)},
		{"PUT /v1/backups/{name}/{snapshot}", stream(h, h.createBackup)},
		{"DELETE /v1/backups/{name}/{snapshot}", h.callWithin(drainTimeout, withBody(h.deleteBackup))},
		{"POST /v1/backups/{name}/{snapshot}/verify", stream(h, h.verifyBackup)},
		{"POST /v1/backups/{name}/{snapshot}/restore", h.call(withBody(h.restoreBackup))},
		{"GET /v1/pool", h.call(h.showPool)},
		{"POST /v1/pool/check", h.callWithin(drainTimeout, withBody(h.checkPool))},
		{"POST /v1/pool/accept", h.call(h.acceptPool)},
		{"POST /v1/pool/adopt", h.callWithin(drainTimeout, h.adoptPool)},
		{"POST /v1/cache/drop", h.call(withBody(h.dropCache))},
		{"POST /v1/nodes/{name}/drain", h.callWithin(drainTimeout, withBody(h.drainNode))},
		{"DELETE /v1/nodes/{name}", h.call(h.removeNode)},
		{"PUT /v1/key", h.call(withBody(h.rotateKey))},
		{"GET /v1/doctor", h.call(h.diagnose)},
		{"GET /v1/tokens", h.call(h.listTokens)},
		{"POST /v1/tokens", h.call(withBody(h.issueToken))},
		{"DELETE /v1/tokens/{id}", h.call(h.revokeToken)},
		{"PUT /v1/buffers/{key...}", h.call(h.putBuffer)},
		{"GET /v1/buffers/{key...}", h.call(h.getBuffer)},
		{"DELETE /v1/buffers/{key...}", h.call(h.deleteBuffer)},
		{"GET /debug/pprof/{profile...}", http.HandlerFunc(profile)},
	}
}

func (h *handler) mux(guard func(http.Handler) http.Handler) http.Handler {
	mux := http.NewServeMux()
	for _, r := range h.openRoutes() {
		mux.Handle(r.pattern, r.handler)
	}
	for _, r := range h.guardedRoutes() {
		mux.Handle(r.pattern, guard(r.handler))
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}

func profile(w http.ResponseWriter, r *http.Request) {
	switch r.PathValue("profile") {
	case "profile":
		pprof.Profile(w, r)
	case "trace":
		pprof.Trace(w, r)
	default:
		pprof.Index(w, r)
	}
}
