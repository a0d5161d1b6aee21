package client

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
)

// NewRemote calls the first node that takes a connection, of a list such as "https://a:9260,https://b:9260".
// It trusts the certificates in caFile, or without one the system's.
func NewRemote(ctx context.Context, list, caFile string) (*Client, error) {
	var nodes []*url.URL
	for address := range strings.SplitSeq(list, ",") {
		node, err := parseAddress(strings.TrimSpace(address))
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, node)
	}
	c, transport := newClient()
	dialer := &net.Dialer{Timeout: dialTimeout}
	transport.DialContext = dialer.DialContext
	if caFile != "" {
		pool := x509.NewCertPool()
		if pem, err := os.ReadFile(caFile); err != nil {
			return nil, err
		} else if !pool.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s holds no certificate; give one in PEM", caFile)
		}
		transport.TLSClientConfig = &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: pool}
	}
	for len(nodes) > 1 {
		port := nodes[0].Port()
		if port == "" {
			port = nodes[0].Scheme
		}
		if probe, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(nodes[0].Hostname(), port)); err == nil {
			probe.Close()
			break
		}
		nodes = nodes[1:]
	}
	c.base = strings.TrimSuffix(nodes[0].String(), "/")
	c.node, c.address, c.remedy = "the node at "+c.base, c.base, "check the URL, and that its admin.listen is open to this host"
	return c, nil
}

func parseAddress(address string) (*url.URL, error) {
	node, err := url.Parse(address)
	if err != nil || node.Scheme != "http" && node.Scheme != "https" || node.Hostname() == "" || node.User != nil || strings.ContainsAny(address, "?#") {
		// It is not repeated, since it may hold a password.
		return nil, errors.New("a node's address is a URL with no user and no query; write one as in https://10.0.0.1:9260")
	}
	return node, nil
}

// UseToken makes the client call with an access token, and with no more rights than that has.
func (c *Client) UseToken(token string) { c.token, c.denied = token, nil }

func newClient() (*Client, *http.Transport) {
	transport := &http.Transport{DisableKeepAlives: true, TLSHandshakeTimeout: dialTimeout}
	keepAnswer := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Client{http: &http.Client{Transport: transport, CheckRedirect: keepAnswer}}, transport
}
