package api

import (
	"context"
	"time"

	"github.com/cardd/cardd/conf"
)

// TokenPrefix begins the secret of every access token.
const TokenPrefix = "cardd_"

// Access is the management of who may call, and of how much they may provision.
type Access interface {
	// Admit has the cluster confirm a token. The context has its Caller, and ends with it. Call end after the request.
	Admit(ctx context.Context, secret string) (_ context.Context, end func(), _ error)
	// Recognize is Admit for a route that needs no token. Without a quorum it goes by what this node knows.
	Recognize(ctx context.Context, secret string) (Caller, error)
	CreateAccess(ctx context.Context, request CreateAccess) (AccessToken, error)
	ListAccess(ctx context.Context) []AccessToken
	// RevokeAccess returns once no node serves the token.
	RevokeAccess(ctx context.Context, name string) error

	ListQuotas(ctx context.Context) []Quota
	// SetQuota applies change to the limits of a label, written as KEY=VALUE.
	SetQuota(ctx context.Context, label string, change func(*QuotaLimits) error) (Quota, error)
	DeleteQuota(ctx context.Context, label string) error
	LimitPool(ctx context.Context, overprovision float64) error
}

// CreateAccess asks for a token. Expires is a duration such as "720h" or "90d", a date, or a time of RFC 3339.
type CreateAccess struct {
	Name    string            `json:"name"`
	Role    Role              `json:"role"`
	Labels  map[string]string `json:"labels,omitempty"`
	Expires string            `json:"expires,omitempty"`
}

// AccessToken admits callers to the API of every node. Secret is filled only when it is made.
type AccessToken struct {
	Name string `json:"name"`
	Role Role   `json:"role"`
	// Labels are its scope.
	Labels    map[string]string `json:"labels,omitempty"`
	Secret    string            `json:"token,omitempty"`
	Created   time.Time         `json:"created"`
	CreatedBy string            `json:"created_by"`
	Expires   time.Time         `json:"expires,omitzero"`
	Expired   bool              `json:"expired,omitempty"`
}

// QuotaLimits are nil where there is no limit.
type QuotaLimits struct {
	Size    *conf.Size `json:"size,omitempty"`
	Volumes *int64     `json:"volumes,omitempty"`
}

// Quota bounds the volumes that have a label.
type Quota struct {
	Label string `json:"label"`
	QuotaLimits
	UsedSize    int64 `json:"used_size"`
	UsedVolumes int64 `json:"used_volumes"`
	// OfCaller says that the label is of the token's scope, and so on all that it makes.
	OfCaller bool `json:"of_caller,omitempty"`
}

// LimitPool has the most that a pool's volumes may add up to, as a multiple of its size. 0 is no limit.
type LimitPool struct {
	Overprovision *float64 `json:"overprovision"`
}
