package admin

import "github.com/cardd/cardd/internal/daemon/api"

var watchBodies = []any{api.Status{}}
