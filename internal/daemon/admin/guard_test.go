package admin

import (
	"context"
	"strings"
	"testing"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
)

// noTeams has neither tokens nor quotas.
type noTeams struct{ api.Access }

func (noTeams) ListAccess(context.Context) []api.AccessToken { return nil }
func (noTeams) ListQuotas(context.Context) []api.Quota       { return nil }

func TestAClosedPortDoesNotSayWhyTheNodeIsNotReady(t *testing.T) {
	f := start(t, conf.Admin{RequireToken: true})
	f.expect(f.local, "GET /readyz", "", "", 503, "still forming")
	for route, authorization := range map[string]string{"GET /readyz": "", "GET /v1/quotas": "Bearer " + f.token} {
		if answer := f.expect(f.port, route, authorization, "", 503, "cardd status"); strings.Contains(answer, "still forming") {
			t.Errorf("%s: %s", route, answer)
		}
	}
}

func TestAVolumeThatOpensDoesNotFailEmptyLists(t *testing.T) {
	f := start(t, conf.Admin{})
	for _, route := range []string{"GET /v1/quotas", "GET /v1/access"} {
		f.node.volumes = nil
		f.expect(f.local, route, "", "", 503, "still forming")
		f.node.volumes = []api.Volume{{Name: "db"}}
		f.expect(f.local, route, "", "", 200, "[]")
	}
}
