// Package client calls the admin API of the node that a config describes, or of one at a URL.
package client

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/admin"
	"github.com/cardd/cardd/internal/daemon/api"
)

const (
	dialTimeout = 5 * time.Second
	// readTimeout bounds a GET, so that a stopped node does not hang a command.
	readTimeout = 30 * time.Second
)

// Client talks to one node.
type Client struct {
	// node, address and remedy are for messages.
	node, address, remedy string

	http  *http.Client
	base  string
	token string
	// denied explains a 401, where the caller could use neither socket nor token.
	denied error
}

// New uses the node's socket if the caller may, and otherwise its admin port.
func New(ctx context.Context, config *conf.Config) *Client {
	c, transport := newClient()
	c.node, c.address, c.remedy = "the node of "+config.Path, "admin.listen in "+config.Path, "start it with `cardd serve`, or name another with --config"
	transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
		return admin.DialSocket(ctx, config.DataDir)
	}
	probe, err := transport.DialContext(ctx, "", "")
	if err == nil {
		probe.Close()
		c.base = "http://cardd"
		return c
	}
	transport.DialContext = (&net.Dialer{Timeout: dialTimeout}).DialContext
	c.base = "http://" + Dialable(config.Admin.Listen)
	if config.Admin.TLSCert != "" {
		c.base = "https://" + Dialable(config.Admin.Listen)
		transport.TLSClientConfig = pinned(config.Admin.TLSCert)
	}
	c.token, c.denied = admin.ReadToken(config)
	return c
}

// Dialable turns an address that listens everywhere into one on loopback.
func Dialable(listen string) string {
	host, port, _ := net.SplitHostPort(listen)
	if ip, err := netip.ParseAddr(host); host == "" || err == nil && ip.IsUnspecified() {
		return net.JoinHostPort("127.0.0.1", port)
	}
	return listen
}

// pinned trusts exactly the config's certificate, which need not name the
// address that the node listens on.
func pinned(certFile string) *tls.Config {
	return &tls.Config{InsecureSkipVerify: true, VerifyConnection: func(state tls.ConnectionState) error {
		rest, err := os.ReadFile(certFile)
		if err != nil {
			return err
		}
		for block, rest := pem.Decode(rest); block != nil; block, rest = pem.Decode(rest) {
			if bytes.Equal(block.Bytes, state.PeerCertificates[0].Raw) {
				return nil
			}
		}
		return fmt.Errorf("the server's certificate is not the one in %s", certFile)
	}}
}

// Path joins a route under /v1 from its parts, which stay single parts.
func Path(parts ...string) string {
	path := "/v1"
	for _, part := range parts {
		if part == "." || part == ".." {
			path += "/" + strings.ReplaceAll(part, ".", "%2E")
		} else {
			path += "/" + url.PathEscape(part)
		}
	}
	return path
}

// Get decodes the answer to a GET.
func Get[T any](ctx context.Context, c *Client, path string) (result T, _ error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	err := c.Call(ctx, http.MethodGet, path, nil, &result)
	return result, err
}

// Call sends body and decodes the answer into result. Either may be nil.
func (c *Client) Call(ctx context.Context, method, path string, body, result any) error {
	answer, err := c.send(ctx, method, path, body)
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	if result == nil {
		return nil
	}
	if err := json.NewDecoder(answer.Body).Decode(result); err != nil {
		return fmt.Errorf("read the node's answer: %w", err)
	}
	return nil
}

// Stream runs a long operation, and reports its progress until it ends.
func (c *Client) Stream(ctx context.Context, method, path string, body any, progress func(api.Event)) error {
	answer, err := c.send(ctx, method, path, body)
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	return follow(answer.Body, progress)
}

func follow(answer io.Reader, progress func(api.Event)) error {
	for events := json.NewDecoder(answer); ; {
		var e api.Event
		if err := events.Decode(&e); err != nil {
			return api.Errorf(ErrUnreachable, "the node stopped answering before it finished (%w); it is safe to run this again", err)
		}
		if e.Error != "" {
			return refusal{failure: api.Failure{Error: e.Error, Code: e.Code}}
		}
		if progress(e); e.Finished {
			return nil
		}
	}
}

func (c *Client) send(ctx context.Context, method, path string, body any) (*http.Response, error) {
	var data bytes.Buffer
	if body != nil {
		if err := json.NewEncoder(&data).Encode(body); err != nil {
			return nil, err
		}
	}
	return c.do(ctx, method, path, "application/json", &data)
}

func (c *Client) do(ctx context.Context, method, path, contentType string, body io.Reader) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, c.base+path, body)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", contentType)
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, api.Errorf(ErrUnreachable, "%s does not answer (%w); %s", c.node, errors.Unwrap(err), c.remedy)
	}
	if response.StatusCode/100 == 2 {
		return response, nil
	}
	defer response.Body.Close()
	return nil, c.failure(response)
}
