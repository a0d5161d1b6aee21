package admin

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"net/http"
	"strings"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/label"
)

// guard finds out who calls on one listener, and whether they may.
type guard struct {
	*handler
	// nodeToken is the digest of admin.token. Whoever reaches the socket needs none.
	nodeToken [sha256.Size]byte
	socket    bool
	// closed says that the open routes need a token too.
	closed bool
}

// discreet keeps from a closed port why the node is not ready, since that may name any volume.
type discreet struct{ api.Monitor }

func (d discreet) Ready() error {
	if d.Monitor.Ready() != nil {
		return errors.New("the node is not ready; `cardd status` shows what it waits for")
	}
	return nil
}

func (g guard) wrap(to route) http.Handler {
	if to.need.bare {
		return to.handler
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, end, err := g.identify(r, to.need.open && !g.closed)
		if err != nil {
			writeFailure(w, err)
			return
		}
		defer end()
		r = r.WithContext(ctx)
		if err := to.need.check(api.CallerOf(ctx)); err != nil {
			g.audit(g.begin(r), err)
			writeFailure(w, err)
			return
		}
		to.handler.ServeHTTP(w, r)
	})
}

func (g guard) identify(r *http.Request, open bool) (_ context.Context, end func(), _ error) {
	as := func(caller api.Caller, err error) (context.Context, func(), error) {
		return api.WithCaller(r.Context(), caller), func() {}, err
	}
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if secret = strings.TrimSpace(secret); !strings.EqualFold(scheme, "Bearer") {
		secret = ""
	}
	switch digest := sha256.Sum256([]byte(secret)); {
	case subtle.ConstantTimeCompare(digest[:], g.nodeToken[:]) == 1:
		return as(api.Caller{Name: api.NodeTokenCaller, Role: api.Admin}, nil)
	case strings.HasPrefix(secret, api.TokenPrefix) && open:
		return as(g.Access.Recognize(r.Context(), secret))
	case strings.HasPrefix(secret, api.TokenPrefix):
		return g.Access.Admit(r.Context(), secret)
	case g.socket:
		return as(api.Caller{Name: api.SocketCaller, Role: api.Admin}, nil)
	case open: // such as a scraper that sends one node's admin.token to all
		return as(api.Caller{Role: api.Viewer}, nil)
	}
	return nil, nil, api.Errorf(api.ErrUnauthorized, `this needs an access token or the admin token; send "Authorization: Bearer TOKEN" with what `+
		"`cardd access create` printed, or the content of admin.token in the node's data_dir, or use admin.sock there")
}

func (n need) check(caller api.Caller) error {
	switch role := cmp.Or(n.role, api.Admin); {
	case !caller.Role.Includes(role):
		return api.Errorf(api.ErrForbidden, "token %s has the role %s, and this needs %s; ask an admin for another token", caller.Name, caller.Role, role)
	case len(caller.Scope) > 0 && !n.scoped:
		return api.Errorf(api.ErrForbidden, "token %s is limited to %s, and this concerns the whole cluster; use a token that has no label", caller.Name, label.Format(caller.Scope))
	}
	return nil
}
