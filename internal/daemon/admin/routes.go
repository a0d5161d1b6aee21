package admin

import (
	"net/http"
	"net/http/pprof"
)

type handler struct{ Options }

type route struct {
	pattern string
	need    need
	handler http.Handler
}

func (h *handler) routes() []route {
	return append(h.watchRoutes(), []route{
		{"GET /readyz", anyone, http.HandlerFunc(h.ready)},
		{"GET /metrics", watcher, h.metrics()},
		{"GET /v1/openapi.json", watcher, h.call(openAPI)},
		{"GET /v1/volumes", viewer, h.call(h.listVolumes)},
		{"POST /v1/volumes", operator, h.call(withBody(h.createVolume))},
		{"GET /v1/volumes/{name}", viewer, h.call(h.showVolume)},
		{"PATCH /v1/volumes/{name}", operator, h.call(withBody(h.setVolume))},
		{"DELETE /v1/volumes/{name}", operator, h.callWithin(drainTimeout, h.deleteVolume)},
		{"POST /v1/volumes/{name}/retire", operator, h.callWithin(drainTimeout, h.retireVolume)},
		{"POST /v1/volumes/{name}/resize", operator, h.call(withBody(h.resizeVolume))},
		{"POST /v1/volumes/{name}/move", operator, h.call(withBody(h.moveVolume))},
		{"POST /v1/volumes/{name}/evict", operator, h.call(withBody(h.evict))},
		{"POST /v1/volumes/{name}/admit", operator, h.call(withBody(h.admit))},
		{"POST /v1/volumes/{name}/rename", operator, h.call(withBody(h.renameVolume))},
		{"POST /v1/volumes/{name}/rollback", operator, h.callWithin(drainTimeout, withBody(h.rollBackVolume))},
		{"POST /v1/volumes/{name}/recover", clusterOperator, h.call(withBody(h.recoverVolume))},
		{"POST /v1/volumes/{name}/flatten", operator, stream(h, h.flattenVolume)},
		{"POST /v1/volumes/{name}/verify", operator, stream(h, h.verifyVolume)},
		{"POST /v1/volumes/{name}/export", operator, stream(h, h.exportVolume)},
		{"POST /v1/volumes/{name}/import", operator, http.HandlerFunc(h.importVolume)},
		{"POST /v1/volumes/{name}/download", operator, http.HandlerFunc(h.downloadVolume)},
		{"POST /v1/volumes/{name}/hints", operator, h.call(withBody(h.hint))},
		{"POST /v1/volumes/{name}/warm", operator, stream(h, h.warm)},
		{"GET /v1/volumes/{name}/snapshots", viewer, h.call(h.listSnapshots)},
		{"POST /v1/volumes/{name}/snapshots", operator, h.callWithin(drainTimeout, withBody(h.createSnapshot))},
		{"DELETE /v1/volumes/{name}/snapshots/{snapshot}", operator, stream(h, h.deleteSnapshot)},
		{"GET /v1/snapshots", viewer, h.call(h.listSnapshots)},
		{"POST /v1/snapshots", operator, h.callWithin(drainTimeout, withBody(h.createSnapshots))},
		{"GET /v1/snapshots/diff", viewer, h.callWithin(drainTimeout, h.diffSnapshots)},
		{"GET /v1/backups", viewer, h.call(h.listBackups)},
		{"POST /v1/backups/init", clusterAdmin, h.call(h.initBackups)},
		{"GET /v1/backups/{name}/{snapshot}", viewer, h.call(h.showBackup)},
		{"PUT /v1/backups/{name}/{snapshot}", operator, stream(h, h.createBackup)},
		{"DELETE /v1/backups/{name}/{snapshot}", operator, h.callWithin(drainTimeout, withBody(h.deleteBackup))},
		{"POST /v1/backups/{name}/{snapshot}/verify", operator, stream(h, h.verifyBackup)},
		{"POST /v1/backups/{name}/{snapshot}/restore", operator, h.call(withBody(h.restoreBackup))},
		{"GET /v1/pool", viewer, h.call(h.showPool)},
		{"POST /v1/pool/check", clusterAdmin, h.callWithin(drainTimeout, withBody(h.checkPool))},
		{"POST /v1/pool/accept", clusterAdmin, h.call(h.acceptPool)},
		{"POST /v1/pool/adopt", clusterAdmin, h.callWithin(drainTimeout, h.adoptPool)},
		{"PUT /v1/pool/limit", clusterAdmin, h.call(withBody(h.limitPool))},
		{"GET /v1/quotas", viewer, h.call(h.listQuotas)},
		{"PATCH /v1/quotas/{label...}", clusterAdmin, h.call(withBody(h.setQuota))},
		{"DELETE /v1/quotas/{label...}", clusterAdmin, h.call(h.deleteQuota)},
		{"GET /v1/access", teamAdmin, h.call(h.listAccess)},
		{"POST /v1/access", teamAdmin, h.call(withBody(h.createAccess))},
		{"DELETE /v1/access/{name}", teamAdmin, h.call(h.revokeAccess)},
		{"POST /v1/cache/drop", operator, h.call(withBody(h.dropCache))},
		{"POST /v1/nodes/{name}/drain", clusterAdmin, h.callWithin(drainTimeout, withBody(h.drainNode))},
		{"DELETE /v1/nodes/{name}", clusterAdmin, h.call(h.removeNode)},
		{"PUT /v1/key", clusterAdmin, h.call(withBody(h.rotateKey))},
		{"GET /v1/doctor", clusterViewer, h.call(h.diagnose)},
		{"GET /v1/tokens", clusterAdmin, h.call(h.listTokens)},
		{"POST /v1/tokens", clusterAdmin, h.call(withBody(h.issueToken))},
		{"DELETE /v1/tokens/{id}", clusterAdmin, h.call(h.revokeToken)},
		{"PUT /v1/buffers/{key...}", clusterOperator, h.call(h.putBuffer)},
		{"GET /v1/buffers/{key...}", clusterOperator, h.call(h.getBuffer)},
		{"DELETE /v1/buffers/{key...}", clusterOperator, h.call(h.deleteBuffer)},
		{"GET /debug/pprof/{profile...}", clusterAdmin, http.HandlerFunc(profile)},
	}...)
}

func (h *handler) mux(guard func(route) http.Handler) http.Handler {
	mux := http.NewServeMux()
	for _, r := range h.routes() {
		mux.Handle(r.pattern, guard(r))
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		if _, pattern := mux.Handler(r); pattern == "" {
			w = &unrouted{ResponseWriter: w, request: r}
		}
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
