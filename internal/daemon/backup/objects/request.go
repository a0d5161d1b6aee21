package objects

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/smithy-go/encoding/httpbinding"
)

const maxErrorBody = 64 << 10

type request struct {
	method, key string
	query       url.Values
	span        string
	body        []byte
	// limit bounds the body of a good answer, which goes to accept. If that fails, the request is retried.
	limit int64
	// buffer takes the body, if that fits.
	buffer []byte
	accept func(answer http.Header, body []byte) error
}

// refusal is an answer that is an error.
type refusal struct {
	XMLName               xml.Name `xml:"Error"`
	Code, Message, Region string
	status                int
	header                http.Header
}

func (r *refusal) Error() string {
	if r.Code == "" {
		return fmt.Sprintf("%d %s", r.status, http.StatusText(r.status))
	}
	return fmt.Sprintf("%d %.60q: %.200q", r.status, r.Code, r.Message)
}

// attempt is what one try of a request is sent with.
type attempt struct {
	client      *http.Client
	credentials aws.Credentials
	signer      *v4.Signer
	digest      string
	region      string
	skew, idle  time.Duration
}

func newClient(caFile string) (*http.Client, error) {
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment, DisableCompression: true,
		MaxIdleConnsPerHost: 64, IdleConnTimeout: 15 * time.Second,
	}
	if caFile != "" {
		pem, err := os.ReadFile(caFile)
		if err != nil {
			return nil, fmt.Errorf("backup.ca_file: %w", err)
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		if !transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("backup.ca_file: %s has no certificate in PEM", caFile)
		}
	}
	// A signature is good for one host, and data goes only where the config says.
	return &http.Client{Transport: transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}, nil
}

func (b *bucket) send(ctx context.Context, r request, a attempt) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(a.idle, func() { cancel(fmt.Errorf("no answer for %v", a.idle)) })
	defer watchdog.Stop()
	alive := func() { watchdog.Reset(a.idle) }

	target := b.address(a.region) + "/" + httpbinding.EscapePath(r.key, false) + "?" + r.query.Encode()
	req, err := http.NewRequestWithContext(ctx, r.method, target, nil)
	if err != nil {
		return err
	}
	req.URL.ForceQuery = false
	if len(r.body) > 0 {
		body := &upload{rest: r.body, before: func(n int) error {
			watchdog.Stop()
			defer alive()
			return b.pace(ctx, n)
		}}
		defer body.Close()
		req.Body, req.ContentLength = body, int64(len(r.body))
	}
	if r.span != "" {
		req.Header.Set("Range", r.span)
	}
	req.Header.Set("X-Amz-Content-Sha256", a.digest)
	if err := a.signer.SignHTTP(ctx, a.credentials, req, a.digest, "s3", a.region, time.Now().Add(a.skew)); err != nil {
		return err
	}
	reply, err := a.client.Do(req)
	if failure := (*url.Error)(nil); errors.As(err, &failure) {
		return failure.Err
	}
	defer reply.Body.Close()
	if writesInPlace(reply.Header) {
		b.inPlace.Store(true)
	}
	body, err := readBody(reply, r.buffer, max(r.limit, maxErrorBody), alive)
	refused := &refusal{status: reply.StatusCode, header: reply.Header}
	switch {
	case reply.StatusCode/100 != 2:
		_ = xml.Unmarshal(body, refused) // a proxy's error has only its status
		return refused
	case err != nil:
		return err
	case reply.StatusCode == http.StatusOK && bytes.HasPrefix(bytes.TrimSpace(body), []byte("<")) && xml.Unmarshal(body, refused) == nil:
		return refused
	case r.accept == nil:
		return nil
	case int64(len(body)) > r.limit:
		return errTooLong
	}
	return r.accept(reply.Header, body)
}

var errTooLong = errors.New("the answer is longer than what was asked for")

func readBody(reply *http.Response, buffer []byte, limit int64, alive func()) ([]byte, error) {
	from := readerFunc(func(p []byte) (int, error) {
		alive()
		return reply.Body.Read(p)
	})
	if reply.ContentLength > limit {
		return nil, errTooLong
	}
	if reply.ContentLength >= 0 {
		body := slices.Grow(buffer[:0:len(buffer)], int(reply.ContentLength))[:reply.ContentLength]
		_, err := io.ReadFull(from, body)
		return body, err
	}
	body, err := io.ReadAll(io.LimitReader(from, limit+1))
	var first, last int
	if n, _ := fmt.Sscanf(reply.Header.Get("Content-Range"), "bytes %d-%d", &first, &last); err == nil && n == 2 && len(body) != last-first+1 {
		err = io.ErrUnexpectedEOF
	}
	return body, err
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// upload is a request's body. The transport may read on after the request has
// failed, so Close takes the caller's buffer away from it.
type upload struct {
	before func(n int) error
	mu     sync.Mutex
	rest   []byte
}

func (u *upload) Read(p []byte) (int, error) {
	u.mu.Lock()
	n := copy(p, u.rest)
	u.rest = u.rest[n:]
	u.mu.Unlock()
	if n == 0 {
		return 0, io.EOF
	}
	return n, u.before(n)
}

func (u *upload) Close() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.rest = nil
	return nil
}
