package operator

import (
	"crypto/x509"
	"encoding/pem"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/tests/internal/rig"
)

func TestNoticesToSystemd(t *testing.T) {
	t.Parallel()
	n := rig.New(t, 1, rig.M{"name": "db", "size": "1MiB"}).Set("log", rig.M{"format": "json"}).Nodes[0]
	socket := "@cardd-test-notify-" + n.Admin
	systemd, err := net.ListenPacket("unixgram", socket)
	rig.Must(t, err)
	defer systemd.Close()
	expect := func(want string) {
		t.Helper()
		notice := make([]byte, 4096)
		rig.Must(t, systemd.SetReadDeadline(time.Now().Add(90*time.Second)))
		size, _, err := systemd.ReadFrom(notice)
		if got := string(notice[:size]); got != want {
			t.Fatalf("got the notice %q (%v), want %q", got, err, want)
		}
	}
	reload := func(volume rig.M) {
		t.Helper()
		n.Config["volumes"] = []rig.M{volume}
		n.Reload()
		expect("RELOADING=1\n")
		expect("READY=1\n")
	}
	n.Prefix = []string{"env", "NOTIFY_SOCKET=" + socket}
	n.Launch()
	expect("READY=1\nSTATUS=Serving\n")
	_, err = n.Get("/readyz")
	rig.Must(t, err)

	reload(rig.M{"name": "db", "size": "1MiB", "iops": 500})
	reload(rig.M{"name": "db", "size": "1MiB", "iops": "many"})
	expectText(t, n.Log(), `"msg":"the config has a mistake, so the old one stays"`)
	if got := n.Volume("db").IOPS; got != 500 {
		t.Errorf("the limit is %d, want that of the last good config", got)
	}
	n.Stop()
	expect("STOPPING=1\n")
}

// TestAPIRequestsAreSafeToRepeat sends each request to one node, and then to another.
func TestAPIRequestsAreSafeToRepeat(t *testing.T) {
	t.Parallel()
	const token = "a-token-for-all-nodes"
	c := rig.New(t, 3)
	rig.Must(t, os.WriteFile(c.Dir+"/token", []byte(token+"\r\n"), 0o600))
	for _, n := range c.Nodes {
		n.Config["admin"] = rig.M{"listen": n.Admin, "token_file": "token"}
	}
	c.Start()
	for _, step := range []struct {
		route, body  string
		first, again int
	}{
		{"POST /v1/volumes", `{"name": "db", "size": "8MiB", "chap": {"user": "u", "secret": "correct-horse"}}`, 200, 200},
		{"POST /v1/volumes", `{"name": "db", "size": "4MiB"}`, 409, 409},
		{"PATCH /v1/volumes/db", `{"iops": 100}`, 200, 200},
		{"POST /v1/volumes/db/resize", `{"size": "16MiB"}`, 200, 200},
		{"POST /v1/volumes/db/move", `{"node": "c"}`, 200, 200},
		{"POST /v1/volumes/db/snapshots", `{"name": "monday"}`, 200, 200},
		{"POST /v1/volumes", `{"name": "copy", "from": "db@monday"}`, 200, 200},
		{"DELETE /v1/volumes/db", ``, 409, 409},
		{"POST /v1/volumes/copy/flatten", ``, 200, 200},
		{"POST /v1/volumes/copy/export", `{"path": "` + c.Pool + `/export"}`, 200, 409},
		{"POST /v1/volumes", `{"name": "out", "size": "1MiB", "backend": "` + c.Pool + `/../out"}`, 400, 400},
		{"POST /v1/nodes/c/drain", ``, 204, 204},
		{"POST /v1/nodes/c/drain", `{"undo": true}`, 204, 204},
		{"DELETE /v1/volumes/db/snapshots/monday", ``, 200, 404},
		{"DELETE /v1/volumes/copy", ``, 204, 404},
		{"DELETE /v1/volumes/db", ``, 204, 404},
	} {
		for i, want := range []int{step.first, step.again} {
			method, path, _ := strings.Cut(step.route, " ")
			request, err := http.NewRequest(method, "http://"+c.Nodes[i].Admin+path, strings.NewReader(step.body))
			rig.Must(t, err)
			request.Header.Set("Authorization", "Bearer "+token)
			response, err := http.DefaultClient.Do(request)
			rig.Must(t, err)
			answer, _ := io.ReadAll(response.Body)
			response.Body.Close()
			if response.StatusCode != want || want == 200 && strings.Contains(string(answer), `"error"`) {
				t.Errorf("%s %s, try %d: got %d %s, want %d", step.route, step.body, i+1, response.StatusCode, answer, want)
			}
		}
	}
	if left, _ := os.ReadDir(c.Pool); len(left) != 2 {
		t.Errorf("the pool holds %v, want only .cardd and the export", left)
	}
	for _, n := range c.Nodes {
		if log := n.Log(); strings.Contains(log, token) || strings.Contains(log, "correct-horse") {
			t.Errorf("node %s logs a secret", n.Name)
		}
	}
}

// TestCommandsOverTLS manages a node from a config that cannot reach its socket.
func TestCommandsOverTLS(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 1)
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	key, err := x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey)
	rig.Must(t, err)
	for name, content := range map[string][]byte{
		"cert":        pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw}),
		"other-cert":  pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: []byte("another")}),
		"key":         pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}),
		"other-token": []byte("not-the-token-at-all"),
	} {
		rig.Must(t, os.WriteFile(filepath.Join(c.Dir, name), content, 0o600))
	}
	n := c.Nodes[0]
	n.Config["admin"] = rig.M{"listen": n.Admin, "tls_cert": "cert", "tls_key": "key"}
	n.Launch()
	awaitOutput(t, n.Process, "\tready")
	remote := func(cert, token string) *rig.Node {
		far := c.Add()
		far.Config["admin"] = rig.M{"listen": n.Admin, "tls_cert": cert, "tls_key": "key", "token_file": token}
		far.WriteConfig()
		return far
	}
	expectText(t, remote("cert", "a/admin.token").Cardd("volume", "create", "db", "--size", "1MiB"), "LUN 0")
	remote("other-cert", "a/admin.token").Refuses("certificate is not the one", "volume", "list")
	stranger := remote("cert", "other-token")
	expectText(t, stranger.Cardd("status"), "online")
	stranger.Refuses("admin token", "volume", "delete", "db", "--yes")
}
