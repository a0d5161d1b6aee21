package s3test

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync/atomic"
	"testing"
	"time"
)

// Fault answers a request in the server's place. It may pass it on to server.
type Fault func(w http.ResponseWriter, r *http.Request, server http.Handler)

// Proxy stands before the server, counts what passes, and can misbehave.
type Proxy struct {
	// Endpoint replaces the server's in a config.
	Endpoint string
	// Sent is the bytes of objects put, and Fetched those of the server's answers.
	Requests, Sent, Fetched atomic.Int64

	fault atomic.Pointer[Fault]
}

// Proxy starts one, which ends with the test.
func (s *Server) Proxy(t testing.TB) *Proxy {
	target, err := url.Parse(s.Endpoint)
	must(t, err)
	p, transport := &Proxy{}, &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 64}
	server := &httputil.ReverseProxy{
		Transport: transport, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(target)
			r.Out.Host = r.In.Host // it is signed
		},
		ModifyResponse: func(r *http.Response) error {
			p.Sent.Add(max(r.Request.ContentLength, 0))
			p.Fetched.Add(max(r.ContentLength, 0))
			return nil
		},
	}
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.Requests.Add(1)
		if fault := p.fault.Load(); fault != nil && *fault != nil {
			(*fault)(w, r, server)
		} else {
			server.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(func() {
		front.CloseClientConnections()
		front.Close()
		transport.CloseIdleConnections()
	})
	p.Endpoint = front.URL
	return p
}

// Set hands each request from now on to fault. nil mends the proxy.
func (p *Proxy) Set(fault Fault) { p.fault.Store(&fault) }

// Refuse answers with one of S3's errors.
func Refuse(status int, code string) Fault {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(status)
		fmt.Fprintf(w, "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<Error><Code>%s</Code><Message>as the test asked</Message></Error>", code)
	}
}

// Hang never answers.
func Hang(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
	_, _ = io.Copy(io.Discard, r.Body)
	<-r.Context().Done()
}

// CutOff lets the server do the request, and drops the connection half-way through the answer.
func CutOff(w http.ResponseWriter, r *http.Request, server http.Handler) {
	answer := httptest.NewRecorder()
	server.ServeHTTP(answer, r)
	if body := answer.Body.Bytes(); len(body) > 0 {
		w.Header()["Content-Length"], w.Header()["Content-Range"] = answer.Header()["Content-Length"], answer.Header()["Content-Range"]
		w.WriteHeader(answer.Code)
		_, _ = w.Write(body[:len(body)/2])
		_ = http.NewResponseController(w).Flush()
	}
	panic(http.ErrAbortHandler)
}

// Every applies fault to each nth request, from the first on.
func Every(n int64, fault Fault) Fault {
	var count atomic.Int64
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if (count.Add(1)-1)%n == 0 {
			fault(w, r, server)
		} else {
			server.ServeHTTP(w, r)
		}
	}
}

// ShortPages makes the server list at most n objects at a time.
func ShortPages(n int) Fault {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.URL.Query().Has("list-type") {
			r.URL.RawQuery += fmt.Sprint("&max-keys=", n)
		}
		signAgain(w, r, server)
	}
}

// Skewed is a server whose clock is ahead by skew.
func Skewed(skew time.Duration) Fault {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		now := time.Now().Add(skew)
		if signed, _ := time.Parse("20060102T150405Z", r.Header.Get("X-Amz-Date")); now.Sub(signed).Abs() > 15*time.Minute {
			w.Header().Set("Date", now.UTC().Format(http.TimeFormat))
			Refuse(http.StatusForbidden, "RequestTimeTooSkewed")(w, r, server)
			return
		}
		signAgain(w, r, server)
	}
}

func signAgain(w http.ResponseWriter, r *http.Request, server http.Handler) {
	r.Header.Del("Content-Length") // the signer adds it
	if err := sign(r, time.Now()); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	server.ServeHTTP(w, r)
}
