package admin

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// fakeNode has one volume. A call that it does not expect panics.
type fakeNode struct {
	api.Volumes
	settings conf.Settings
	volumes  []api.Volume
	flatten  func(context.Context, api.Progress) error
}

func (*fakeNode) Ready() error { return errors.New("still forming") }

func (f *fakeNode) List(context.Context) []api.Volume { return f.volumes }

func (f *fakeNode) Status(context.Context) api.Status {
	return api.Status{Volumes: []api.Volume{{Name: "db", Settings: f.settings}}}
}

func (f *fakeNode) Set(_ context.Context, _ string, change func(*conf.Settings) error) (api.Volume, error) {
	err := change(&f.settings)
	return api.Volume{Settings: f.settings}, err
}

func (f *fakeNode) Flatten(ctx context.Context, _ string, progress api.Progress) error {
	return f.flatten(ctx, progress)
}

type fixture struct {
	*Server
	t           *testing.T
	node        *fakeNode
	port, local *http.Client
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, admin conf.Admin) *fixture {
	t.Helper()
	admin.Listen = "127.0.0.1:0"
	// The directory lies deeper than a socket's address can name.
	config := &conf.Config{DataDir: filepath.Join(t.TempDir(), strings.Repeat("d", 120)), Admin: admin}
	server, err := Listen(config)
	must(t, err)
	f := &fixture{Server: server, t: t, node: new(fakeNode), port: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}}
	f.local = &http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return DialSocket(ctx, config.DataDir)
	}}}
	must(t, server.Start(Options{Monitor: f.node, Volumes: f.node, Access: noTeams{}, Metrics: prometheus.NewRegistry()}))
	t.Cleanup(func() { must(t, server.Close()) })
	return f
}

// send takes a route as "METHOD /path".
func (f *fixture) send(through *http.Client, route, authorization, body string) (*http.Response, error) {
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequest(method, "http://"+f.Addr().String()+path, strings.NewReader(body))
	must(f.t, err)
	request.Header.Set("Authorization", authorization)
	return through.Do(request)
}

func (f *fixture) expect(through *http.Client, route, authorization, body string, status int, want string) string {
	f.t.Helper()
	response, err := f.send(through, route, authorization, body)
	must(f.t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	must(f.t, err)
	if response.StatusCode != status || !strings.Contains(string(answer), want) {
		f.t.Errorf("%s %.80s: got %d %.300s, want %d and %q", route, body, response.StatusCode, answer, status, want)
	}
	return string(answer)
}

func TestGuardedRoutesNeedTheToken(t *testing.T) {
	f := start(t, conf.Admin{})
	for _, r := range new(handler).routes() {
		if r.need.open {
			continue
		}
		route := regexp.MustCompile(`\{.*?\}`).ReplaceAllString(r.pattern, "db")
		for _, wrong := range []string{"", "Bearer", "Bearer " + f.token[1:], "Bearer " + f.token + "x", "Basic " + f.token, f.token} {
			f.expect(f.port, route, wrong, "{}", 401, "admin token")
		}
	}
	f.expect(f.port, "PATCH /v1/volumes/db", "bearer "+f.token, `{"iops": 1}`, 200, `"iops":1`)
	f.expect(f.local, "PATCH /v1/volumes/db", "", `{"iops": 2}`, 200, `"iops":2`)
	for _, path := range []string{socketPath(f.config.DataDir), tokenPath(f.config)} {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s: %v, %v; want mode 0600", path, info, err)
		}
	}
}

func TestOpenRoutesOnlyReport(t *testing.T) {
	f := start(t, conf.Admin{})
	f.node.settings.CHAP = &conf.CHAP{User: "vm1", Secret: "top-secret-1", MutualUser: "t", MutualSecret: "top-secret-2"}
	want := map[string]string{
		"/": "<title>cardd", "/page.css": "prefers-color-scheme", "/metrics": "",
		"/readyz": "still forming", "/v1/status": `"members":[]`, "/v1/openapi.json": `"openapi":"3.1.0"`,
		"/v1/status/backups/{name}": "no volume",
	}
	for _, r := range new(handler).routes() {
		if !r.need.open {
			continue
		}
		route, status := strings.TrimSuffix(r.pattern, "{$}"), 200
		content, known := want[strings.TrimPrefix(route, "GET ")]
		if !known && !strings.HasSuffix(route, ".js") { // the page has several scripts
			t.Errorf("%s needs no token", route)
		} else if route == "GET /readyz" {
			status = 503
		} else if strings.HasSuffix(route, "{name}") {
			status = 404
		}
		if answer := f.expect(f.port, route, "", "", status, content); strings.Contains(answer, "top-secret") {
			t.Errorf("%s shows a secret", route)
		}
	}
}

func TestBadRequestsReachNoVolume(t *testing.T) {
	f := start(t, conf.Admin{})
	for _, c := range []struct {
		route, body string
		status      int
		want        string
	}{
		{"POST /v1/volumes", `{"name": "db"`, 400, "bad request body"},
		{"POST /v1/volumes", `{"label": "db"}`, 400, "label"},
		{"POST /v1/volumes", `{} {}`, 400, "more after"},
		{"POST /v1/volumes", `{"size": "much"}`, 400, "not a size"},
		{"POST /v1/volumes", `{"name": "` + strings.Repeat("x", maxBody) + `"}`, 413, "8MiB"},
		{"PATCH /v1/volumes/db", `{"iops": "many"}`, 400, "iops"},
		{"POST /v1/volumes/db/resize", ``, 400, "size"},
		{"POST /v1/volumes/db/move", `{}`, 400, "node"},
		{"POST /v1/volumes/db/export", `{}`, 400, "path"},
		{"POST /v1/volumes/db/recover", `{}`, 400, "accept_loss"},
		{"POST /v1/volumes/db/warm", `{"range": {"offset": 9223372036854775807, "length": 1}}`, 400, "no range"},
		{"POST /v1/volumes/db/hints", `{"ranges": [{}` + strings.Repeat(",{}", api.MaxHints) + `]}`, 413, "at most"},
		{"POST /v1/tokens", `{"lifetime": "-1h"}`, 400, "lifetime"},
		{"PUT /v1/pool/limit", `{}`, 400, "overprovision"},
		{"PATCH /v1/quotas/team=shop", `{"bytes": 1}`, 400, "bytes"},
		{"GET /v1/quotas?label=a%3D", ``, 400, "no value"},
		{"GET /metrics?label=%zz", ``, 400, "query"},
		{"PUT /v1/key", `{}`, 400, "key"},
		{"PUT /v1/status", ``, 405, `"code":"no_method"`},
		{"GET /v1/none", ``, 404, `"code":"no_route"`},
	} {
		f.expect(f.local, c.route, "", c.body, c.status, c.want)
	}
	f.expect(f.port, "GET /v1/status", strings.Repeat("x", 2*maxHeader), "", 431, "")
}

func TestPatchKeepsWhatItDoesNotName(t *testing.T) {
	f := start(t, conf.Admin{})
	f.node.settings = conf.Settings{Policy: "hdc", IOPS: 5, CHAP: &conf.CHAP{User: "old", Secret: "top-secret-1"}}
	answer := f.expect(f.local, "PATCH /v1/volumes/db", "", "\ufeff"+`{"policy": null, "bandwidth": "1MiB", "chap": {"user": "new"}}`, 200, `"new"`)
	got := f.node.settings
	if got.Policy != "" || got.IOPS != 5 || got.Bandwidth != 1<<20 || *got.CHAP != (conf.CHAP{User: "new", Secret: "top-secret-1"}) {
		t.Errorf("got %+v, %+v", got, got.CHAP)
	}
	if strings.Contains(answer, "top-secret") {
		t.Error("the answer shows the secret")
	}
}

func TestPatchDependsOnTheTagThatWasRead(t *testing.T) {
	f := start(t, conf.Admin{})
	var read api.Volume
	must(t, json.Unmarshal([]byte(f.expect(f.local, "PATCH /v1/volumes/db", "", `{"iops": 1}`, 200, "")), &read))
	route := "PATCH /v1/volumes/db?settings_tag=" + read.SettingsTag
	f.expect(f.local, route+"%zz", "", `{"iops": 2}`, 400, "the query")
	f.expect(f.local, route, "", `{"iops": 3}`, 200, `"iops":3`)
	f.expect(f.local, route, "", `{"iops": 4}`, 409, "read the volume again")
	f.expect(f.local, "PATCH /v1/volumes/db?settings_tag=", "", `{"iops": 5}`, 409, "read the volume again")
	if f.node.settings.IOPS != 3 {
		t.Errorf("a refused change took effect: %+v", f.node.settings)
	}
}

func TestLongOperations(t *testing.T) {
	const route = "POST /v1/volumes/db/flatten"
	f := start(t, conf.Admin{})
	f.node.flatten = func(context.Context, api.Progress) error { return api.Errorf(api.ErrConflict, "not now") }
	f.expect(f.local, route, "", "", 409, "not now")

	outcomes, ended := make(chan error), make(chan struct{})
	f.node.flatten = func(ctx context.Context, progress api.Progress) error {
		progress(1, 2)
		select {
		case err := <-outcomes:
			return err
		case <-ctx.Done():
			close(ended)
			return ctx.Err()
		}
	}
	for outcome, want := range map[error]string{nil: `"finished":true}`, io.ErrShortWrite: `"error":"short write","code":"internal"}`} {
		response, err := f.send(f.local, route, "", "")
		must(t, err)
		outcomes <- outcome
		lines, err := io.ReadAll(response.Body)
		must(t, errors.Join(err, response.Body.Close()))
		if !bytes.HasPrefix(lines, []byte(`{"done":1,"total":2}`)) || !bytes.HasSuffix(lines, []byte(want+"\n")) {
			t.Errorf("got %s, want progress and then %s", lines, want)
		}
	}
	response, err := f.send(f.local, route, "", "")
	must(t, err)
	response.Body.Close()
	<-ended
}

func TestFullPortLeavesTheSocketUsable(t *testing.T) {
	f := start(t, conf.Admin{})
	ask := func() error {
		response, err := f.send(f.port, "GET /readyz", "", "")
		if err != nil {
			return err
		}
		return response.Body.Close()
	}
	var idle []net.Conn
	for range maxConnections {
		conn, err := net.Dial("tcp", f.Addr().String())
		must(t, err)
		idle = append(idle, conn)
	}
	if ask() == nil {
		t.Errorf("connection %d was served", maxConnections+1)
	}
	f.expect(f.local, "GET /v1/status", "", "", 200, "db")
	for _, conn := range idle {
		conn.Close()
	}
	testenv.Eventually(t, ask)
}

func TestRenewedCertificateNeedsNoRestart(t *testing.T) {
	pair := filepath.Join(t.TempDir(), "pair.pem")
	issue := func(serial int64) {
		public, private, err := ed25519.GenerateKey(nil)
		must(t, err)
		template := &x509.Certificate{SerialNumber: big.NewInt(serial)}
		cert, err := x509.CreateCertificate(nil, template, template, public, private)
		must(t, err)
		key, err := x509.MarshalPKCS8PrivateKey(private)
		must(t, err)
		must(t, os.WriteFile(pair, fmt.Appendf(nil, "%s%s", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}),
			pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})), 0o600))
	}
	issue(1)
	f := start(t, conf.Admin{TLSCert: pair, TLSKey: pair})
	expectSerial := func(want int64) {
		t.Helper()
		conn, err := tls.Dial("tcp", f.Addr().String(), &tls.Config{InsecureSkipVerify: true})
		must(t, err)
		defer conn.Close()
		if got := conn.ConnectionState().PeerCertificates[0].SerialNumber.Int64(); got != want {
			t.Errorf("got certificate %d, want %d", got, want)
		}
	}
	expectSerial(1)
	f.expect(f.port, "GET /v1/status", "", "", 400, "HTTPS")
	must(t, os.WriteFile(pair, []byte("half written"), 0o600))
	expectSerial(1)
	if _, err := Listen(f.config); !errors.Is(err, api.ErrInvalid) {
		t.Errorf("a start with a bad certificate: %v", err)
	}
	issue(2)
	expectSerial(2)
}

func FuzzPatch(f *testing.F) {
	for _, seed := range []string{`{"iops": 1}`, `{"chap": {"user": null}, "allow": ["a"]}`, `{"bandwidth": "1 gb"}`, `null`, `[`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, body string) {
		h := &handler{Options{Volumes: new(fakeNode)}}
		_, err := withBody(h.setVolume)(&http.Request{URL: new(url.URL), Body: io.NopCloser(strings.NewReader(body))})
		if err != nil && !errors.Is(err, api.ErrInvalid) {
			t.Errorf("not the client's mistake: %v", err)
		}
	})
}

func TestARouteThatSaysNothingIsClosed(t *testing.T) {
	for _, caller := range []api.Caller{{}, {Role: api.Operator}, {Role: "root"}, {Role: api.Admin, Scope: map[string]string{"team": "shop"}}} {
		if err := (need{}).check(caller); !errors.Is(err, api.ErrForbidden) {
			t.Errorf("%+v: %v", caller, err)
		}
	}
}
