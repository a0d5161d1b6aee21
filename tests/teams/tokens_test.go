package teams

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// beginImport returns an import of which the node has read a part, and waits for the rest.
func beginImport(t *testing.T, h holder, name string) (finish func() (answer string)) {
	const half = 16 << 20 // more than the sockets hold
	body, pipe := io.Pipe()
	answers := make(chan string, 1)
	go func() {
		response, err := h.open("POST /v1/volumes/"+name+"/import", body)
		if err != nil {
			answers <- err.Error()
			return
		}
		defer response.Body.Close()
		answer, _ := io.ReadAll(response.Body) // the caller judges what came
		answers <- string(answer)
	}()
	_, err := fmt.Fprintf(pipe, "{\"raw_length\": %d}\n%s", half+512, make([]byte, half))
	rig.Must(t, err)
	return func() string {
		go func() {
			_, _ = pipe.Write(make([]byte, 512)) // the node may have hung up
			pipe.Close()
		}()
		defer body.Close()
		return <-answers
	}
}

func TestTokensEndOnEveryNode(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3)
	a, followers := c.Roles()
	b := followers[0]
	first, second := grant(t, a, "first", "operator"), grant(t, a, "second", "operator")
	for _, n := range c.Nodes {
		first.at(n).expect("", "GET /v1/volumes", "")
	}
	a.Refuses("exists", "access", "create", "first", "--role", "admin")
	rig.Must(t, filepath.WalkDir(c.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && !strings.Contains(path, "journal") {
			if data, _ := os.ReadFile(path); bytes.Contains(data, []byte(first.token)) {
				t.Errorf("%s holds the token", path)
			}
		}
		return nil
	}))

	whole, cut := beginImport(t, second.at(b), "whole"), beginImport(t, first.at(b), "cut")
	a.Cardd("access", "revoke", "first")
	for _, n := range c.Nodes {
		first.at(n).expect("unauthorized", "GET /v1/volumes", "")
	}
	if answer := cut(); strings.Contains(answer, "finished") {
		t.Errorf("an import has outlived its token: %s", answer)
	}
	if answer := whole(); !strings.Contains(answer, "finished") {
		t.Errorf("another token's import has ended: %s", answer)
	}
}

// The cluster has no volume, since the kill timer ends a node that is stopped just after it has written.
func TestANodeThatIsCutOffServesNoToken(t *testing.T) {
	t.Parallel()
	a, followers := rig.Start(t, 3).Roles()
	b, away := followers[0], followers[1]
	revoked := grant(t, a, "revoked", "operator").at(away)

	// This node does not hear of the revocation, and then finds nobody to ask.
	cut := beginImport(t, revoked, "cut")
	away.Signal(syscall.SIGSTOP)
	a.Cardd("access", "revoke", "revoked")
	a.Signal(syscall.SIGSTOP)
	b.Signal(syscall.SIGSTOP)
	away.Signal(syscall.SIGCONT)
	if code := revoked.code("GET /v1/volumes", ""); code != "no_quorum" && code != "unauthorized" {
		t.Errorf("a node that is cut off answers a revoked token with %q", code)
	}
	a.Signal(syscall.SIGCONT)
	b.Signal(syscall.SIGCONT)
	if answer := cut(); !strings.Contains(answer, `"code":"no_quorum"`) && !strings.Contains(answer, `"code":"unauthorized"`) {
		t.Errorf("an import has outlived its token, or does not say why it has ended: %s", answer)
	}
}

func TestTokensMakeOnlyNarrowerOnes(t *testing.T) {
	t.Parallel()
	n := rig.Start(t, 1).Nodes[0]
	lead := grant(t, n, "lead", "admin", "--label", "team=shop", "--expires", "90d")
	own := decode[[]api.AccessToken](t, lead.cardd("access", "list"))[0]
	made := decode[api.AccessToken](t, lead.cardd("access", "create", "ci", "--role", "operator", "--label", "env=test"))
	if made.Labels["team"] != "shop" || made.Labels["env"] != "test" || !made.Expires.Equal(own.Expires) || made.CreatedBy != "lead" || own.Secret != "" {
		t.Errorf("%+v has made %+v", own, made)
	}
	lead.refused("forbidden", "access", "create", "long", "--role", "viewer", "--expires", "91d")
	lead.refused("forbidden", "quota", "set", "team=shop", "--volumes", "99")
	lead.refused("invalid", "access", "create", "odd", "--role", "root")
	lead.refused("invalid", "access", "create", "odd", "--role", "viewer", "--label", "")
	lead.refused("invalid", "volume", "list", "--no-such-flag")
	lead.refused("invalid", "volume", "lisst")
	lead.refused("unreachable", "volume", "list", "--api", "http://"+rig.FreeAddress(t))
	lead.cardd("volume", "list", "--api", "http://"+rig.FreeAddress(t)+",http://"+n.Admin)
	// These would go to this host's node instead.
	for _, line := range []string{"doctor", "node recover --yes"} {
		n.Refuses("--api", append(strings.Fields(line), "--api", "http://"+n.Admin)...)
	}
	// With a config, the token still takes the place of the socket's rights.
	lead.refused("forbidden", "pool", "limit", "2", "--config", n.ConfigPath)

	brief := grant(t, n, "brief", "viewer", "--expires", "1s")
	testenv.Eventually(t, func() error {
		if _, answer := brief.call("GET /v1/volumes", ""); !strings.Contains(answer, "expired") {
			return fmt.Errorf("the token still gets %s", answer)
		}
		return nil
	})
	grant(t, n, "brief", "viewer").expect("", "GET /v1/volumes", "")

	nobody := holder{t, n, "another-nodes-admin-token"}
	for _, route := range []string{"GET /v1/status", "GET /metrics"} {
		nobody.expect("", route, "")
		brief.expect("unauthorized", route, "")
	}
	n.Stop()
	n.Config["admin"] = rig.M{"listen": n.Admin, "require_token": true}
	n.Start()
	for _, route := range []string{"GET /v1/status", "GET /metrics", "GET /v1/openapi.json"} {
		nobody.expect("unauthorized", route, "")
		lead.expect("", route, "")
	}
	status, _ := nobody.call("GET /", "")
	expectEqual(t, "the page", status, http.StatusOK)
	n.Cardd("status")
	lead.cardd("access", "revoke", "lead")
	lead.refused("unauthorized", "volume", "list")
}
