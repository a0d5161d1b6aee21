package bank

import (
	"bytes"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/tests/internal/rig"
)

func call(t *testing.T, method, url, token string, body []byte) (code int, reply []byte) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, bytes.NewReader(body))
	rig.Must(t, err)
	request.Header.Set("Authorization", "Bearer "+token)
	response, err := http.DefaultClient.Do(request)
	rig.Must(t, err)
	defer response.Body.Close()
	reply, err = io.ReadAll(response.Body)
	rig.Must(t, err)
	return response.StatusCode, reply
}

// expectBuffer makes a request with the admin token. Data is the body of a PUT,
// or what a GET must return.
func expectBuffer(t *testing.T, n *rig.Node, method, key string, data []byte, want int) {
	t.Helper()
	token, err := os.ReadFile(filepath.Join(n.DataDir, "admin.token"))
	rig.Must(t, err)
	var body []byte
	if method == http.MethodPut {
		body = data
	}
	code, reply := call(t, method, "http://"+n.Admin+"/v1/buffers/"+key, strings.TrimSpace(string(token)), body)
	if code != want || code == http.StatusOK && !bytes.Equal(reply, data) {
		t.Fatalf("%s %s: want %d, got %d and %d bytes: %.200q", method, key, want, code, len(reply), reply)
	}
}

func TestBuffers(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 2).Set("bank", rig.M{"buffer_limit": "3MiB", "buffer_quota": "4MiB"}).Start()
	a, b, data := c.Nodes[0], c.Nodes[1], rig.Random(1, 2*mib+12345)
	first := volunteers(c, 0, 2)
	expectBuffer(t, a, "PUT", "film", data, 503) // two newcomers do not reach high
	expectBuffer(t, a, "PUT", "film?reliability=medium", data[:5], 204)
	first = append(first, volunteers(c, 2, 5)...)
	expectBuffer(t, a, "PUT", "film", data, 204)
	expectBuffer(t, b, "GET", "film", data, 200)

	expectBuffer(t, b, "PUT", "empty", nil, 204)
	expectBuffer(t, a, "GET", "empty", nil, 200)
	expectBuffer(t, a, "GET", "absent", nil, 404)
	expectBuffer(t, a, "PUT", "bad%20key", nil, 400)
	expectBuffer(t, a, "PUT", "x?reliability=perfect", nil, 400)
	expectBuffer(t, a, "PUT", "large", make([]byte, 3*mib+1), 413)
	expectBuffer(t, b, "PUT", "second", data, 413)
	if code, _ := call(t, "GET", "http://"+a.Admin+"/v1/buffers/film", "", nil); code != http.StatusUnauthorized {
		t.Errorf("with no token: %d", code)
	}

	spare := volunteers(c, 5, 8)
	kill(first[:3]...)
	expectBuffer(t, b, "GET", "film", data, 200)
	awaitRepair(t, a, 5)
	kill(first[3], first[4], spare[0])
	expectBuffer(t, b, "GET", "film", data, 200)

	// It outlives the nodes, but not all of its volunteers.
	a.Stop()
	b.Stop()
	c.Start()
	b.AwaitVolunteers("v6", "v7")
	expectBuffer(t, b, "GET", "film", data, 200)
	kill(spare...)
	expectBuffer(t, b, "GET", "film", nil, 503)
	expectBuffer(t, b, "DELETE", "film", nil, 204)
	expectBuffer(t, a, "DELETE", "film", nil, 404)
}
