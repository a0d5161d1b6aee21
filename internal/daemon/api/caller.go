package api

import (
	"context"
	"slices"

	"github.com/cardd/cardd/internal/leaf/label"
)

// Role says what a token may do. Each may do all that those before it may.
type Role string

// The roles, from the least up.
const (
	Viewer   Role = "viewer"
	Operator Role = "operator"
	Admin    Role = "admin"
)

var roles = []Role{Viewer, Operator, Admin}

// Includes reports whether r may do all that other may. An unknown role is neither.
func (r Role) Includes(other Role) bool {
	least := slices.Index(roles, other)
	return least >= 0 && slices.Index(roles, r) >= least
}

// Caller is who made a request.
type Caller struct {
	// Name is that of its token, or "admin.sock" or "admin.token". It is empty on an open route that was given none.
	Name string
	Role Role
	// Scope has the labels that a volume needs for the caller to see it.
	Scope map[string]string
	// Token is the hash of its access token, if it has one.
	Token string `json:"-"`
}

// The names of those who call through a node's socket, and with its own token.
const (
	SocketCaller    = "admin.sock"
	NodeTokenCaller = "admin.token"
)

// Sees reports whether a volume with these labels is in the caller's scope.
func (c Caller) Sees(labels map[string]string) bool { return label.Filter(c.Scope).Matches(labels) }

type callerKey struct{}

// WithCaller returns a context in which c calls.
func WithCaller(ctx context.Context, c Caller) context.Context {
	return context.WithValue(ctx, callerKey{}, c)
}

// CallerOf is the inverse of WithCaller. The node's own work has the zero Caller, which sees all.
func CallerOf(ctx context.Context) Caller {
	c, _ := ctx.Value(callerKey{}).(Caller)
	return c
}
