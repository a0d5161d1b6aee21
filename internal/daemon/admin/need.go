package admin

import "github.com/cardd/cardd/internal/daemon/api"

// need is what a route asks of its caller. A route that says nothing is closed
// to all but an admin of the whole cluster.
type need struct {
	// open routes need no token, unless admin.require_token is set. Bare ones never do.
	open, bare bool
	role       api.Role
	// scoped says that the route keeps to its caller's scope. No other takes a token that has one.
	scoped bool
}

var (
	// anyone suits what tells nothing of the cluster's volumes.
	anyone = need{open: true, bare: true}
	// watcher is viewer for a route that is open.
	watcher = need{open: true, role: api.Viewer, scoped: true}

	viewer    = need{role: api.Viewer, scoped: true}
	operator  = need{role: api.Operator, scoped: true}
	teamAdmin = need{role: api.Admin, scoped: true}

	clusterViewer   = need{role: api.Viewer}
	clusterOperator = need{role: api.Operator}
	clusterAdmin    = need{role: api.Admin}
)
