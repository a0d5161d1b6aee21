package bank

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

func issue(t *testing.T, n *rig.Node, flags ...string) (token api.Token, file string) {
	t.Helper()
	rig.Must(t, json.Unmarshal([]byte(n.Cardd(append([]string{"token", "--json"}, flags...)...)), &token))
	return token, secretFile(t, token.Secret)
}

func secretFile(t *testing.T, secret string) string {
	file := filepath.Join(t.TempDir(), "secret")
	rig.Must(t, os.WriteFile(file, []byte(secret+"\n"), 0o600))
	return file
}

func expectExit(t *testing.T, p *rig.Process, code int, words string) {
	t.Helper()
	if got := p.ExitCode(); got != code || !strings.Contains(p.Log(), words) {
		t.Errorf("want exit status %d and %q, got %d and:\n%s", code, words, got, p.Log())
	}
}

func TestAVolunteerFindsEveryNodeAndKeepsItsPromise(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 2)
	a, b, listen := c.Nodes[0], c.Nodes[1], rig.FreeAddress(t)
	c.Volunteer("desk", "8MiB", "--join", a.Gossip, "--listen", listen, "--peer-listen", rig.FreeAddress(t), "--domain", "office")
	b.AwaitVolunteers("desk")
	testenv.Eventually(t, func() error {
		code, body := call(t, http.MethodGet, "http://"+listen+"/v1/status", "", nil)
		if code != http.StatusOK || !strings.Contains(string(body), `"nodes":["a","b"]`) {
			return fmt.Errorf("%d %s", code, body)
		}
		return nil
	})

	start := time.Now()
	guest := c.Volunteer("guest", "8MiB", "--for", "4s")
	expectExit(t, guest, 0, "leaving")
	if stayed := time.Since(start); stayed < 4*time.Second {
		t.Errorf("it stayed only %v", stayed)
	}
	status := await(t, b, "a kept promise", func(s api.Status) bool { return account(s, "guest").PromisesKept == 1 })
	if got := account(status, "guest"); got.Until.IsZero() || got.LossRate >= account(status, "desk").LossRate {
		t.Errorf("the ledger: %+v", status.Bank.Accounts)
	}
	for _, want := range []string{"desk", "present", "guest", "away", "high", "NOT MET"} {
		if text := b.Cardd("bank", "status"); !strings.Contains(text, want) {
			t.Errorf("bank status lacks %q:\n%s", want, text)
		}
	}
}

func TestTokensExpireAndAreRevoked(t *testing.T) {
	t.Parallel()
	c, n := oneNode(t)
	token, file := issue(t, n)
	admitted := c.Volunteer("admitted", "8MiB", "--token-file", file)
	n.Cardd("token", "revoke", token.ID)
	expectExit(t, admitted, 1, "revoked")
	expectExit(t, c.LaunchVolunteer("again", "8MiB", "--token-file", file), 1, "revoked")

	_, file = issue(t, n, "--for", "1ms")
	expectExit(t, c.LaunchVolunteer("late", "8MiB", "--token-file", file), 1, "expired")
	expectExit(t, c.LaunchVolunteer("cut", "8MiB", "--token-file", secretFile(t, token.Secret[:60])), 2, "damaged")
	_, other := oneNode(t)
	_, file = issue(t, other)
	expectExit(t, c.LaunchVolunteer("stranger", "8MiB", "--token-file", file), 1, "not of the cluster")

	list := n.Cardd("token", "list")
	if !strings.Contains(list, "revoked") || !strings.Contains(list, "expired") || strings.Contains(list+n.Log()+admitted.Log(), token.Secret) {
		t.Errorf("the list is wrong, or a secret was shown:\n%s", list)
	}
	if status := n.Status(); len(status.Bank.Accounts) != 1 || account(status, "admitted").PromisesBroken != 0 {
		t.Errorf("the ledger: %+v", status.Bank.Accounts)
	}
	n.Refuses("not found", "token", "revoke", "0123456789abcdef")
}

func TestATokenOnlyLends(t *testing.T) {
	t.Parallel()
	c, n := oneNode(t, rig.M{"name": "db", "backend": "pool/db.img", "size": "16MiB"})
	token, file := issue(t, n)
	for _, route := range []string{
		"POST /v1/volumes/db/export", "DELETE /v1/volumes/db", "POST /v1/volumes", "POST /v1/tokens", "PUT /v1/key", "GET /v1/buffers/x",
	} {
		method, path, _ := strings.Cut(route, " ")
		if code, body := call(t, method, "http://"+n.Admin+path, token.Secret, []byte("{}")); code != http.StatusUnauthorized {
			t.Errorf("%s: %d %s", route, code, body)
		}
	}

	// As a cluster key it is refused, and under a node's name it is still a volunteer.
	joiner := c.Add()
	joiner.Config["cluster"] = rig.M{"listen": joiner.Gossip, "peer_listen": joiner.Peer, "join": []string{n.Gossip}, "key_file": file}
	joiner.Launch()
	expectExit(t, joiner.Process, 2, "key")
	c.Volunteer("a", "8MiB", "--token-file", file)
	status := n.Status()
	if len(status.Members) != 2 || status.Members[1].Role != "volunteer" || status.Members[1].Voter || n.Volume("db").Owner != "a" {
		t.Errorf("members: %+v", status.Members)
	}
}
