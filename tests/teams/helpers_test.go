// Package teams tests labels, tokens and quotas, as the teams that share a cluster meet them.
package teams

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/tests/internal/rig"
)

var web = http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

// holder has a token and a node's address, and nothing else.
type holder struct {
	t     *testing.T
	node  *rig.Node
	token string
}

func grant(t *testing.T, n *rig.Node, name, role string, flags ...string) holder {
	t.Helper()
	return holder{t, n, strings.TrimSpace(n.Cardd(append([]string{"access", "create", name, "--role", role}, flags...)...))}
}

func (h holder) at(n *rig.Node) holder { return holder{h.t, n, h.token} }

// open takes a route as "METHOD /path".
func (h holder) open(route string, body io.Reader) (*http.Response, error) {
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequestWithContext(h.t.Context(), method, "http://"+h.node.Admin+path, body)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+h.token)
	return web.Do(request)
}

func (h holder) call(route, body string) (status int, answer string) {
	response, err := h.open(route, strings.NewReader(body))
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	data, _ := io.ReadAll(response.Body) // the caller judges what came
	return response.StatusCode, string(data)
}

// code is that of a failure, also at the end of a long operation, or else empty.
func (h holder) code(route, body string) string {
	status, answer := h.call(route, body)
	var failure api.Failure
	if _ = json.Unmarshal([]byte(answer[strings.LastIndex(strings.TrimSpace(answer), "\n")+1:]), &failure); failure.Code == "" && status/100 != 2 {
		return "none, in " + answer
	}
	return failure.Code
}

func (h holder) expect(want, route, body string) {
	h.t.Helper()
	if got := h.code(route, body); got != want {
		h.t.Errorf("%s %.100s: got the code %q, want %q", route, body, got, want)
	}
}

// run runs cardd with no config, and returns its standard output.
func (h holder) run(args ...string) (string, error) {
	command := exec.CommandContext(h.t.Context(), h.node.Binary, args...)
	command.Env = append(os.Environ(), "CARDD_API=http://"+h.node.Admin, "CARDD_TOKEN="+h.token, "CARDD_CONFIG=/nonexistent")
	output, err := command.Output()
	return string(output), err
}

func (h holder) cardd(args ...string) string {
	h.t.Helper()
	output, err := h.run(append(args, "--json")...)
	if err != nil {
		h.t.Fatalf("cardd %v: %v: %s", args, err, output)
	}
	return output
}

func (h holder) refused(code string, args ...string) {
	h.t.Helper()
	output, err := h.run(append(args, "--json")...)
	if failure := decode[api.Failure](h.t, output); err == nil || failure.Code != code || failure.Error == "" {
		h.t.Errorf("cardd %v: got %v and %s, want the code %s", args, err, output, code)
	}
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return value
}

// names lists what a command with --json has listed.
func names(t *testing.T, list string) string {
	t.Helper()
	var all []string
	for _, item := range decode[[]struct{ Name, Label string }](t, list) {
		all = append(all, item.Name+item.Label)
	}
	return strings.Join(all, " ")
}

func expectEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
