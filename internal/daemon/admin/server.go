// Package admin serves a node's HTTP interface: health, metrics, the status
// page and the JSON API, on a TCP port and on a Unix socket.
package admin

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/localsocket"
)

const (
	// maxConnections is for each listener, so a flood on the port leaves the socket usable.
	maxConnections = 256
	maxHeader      = 16 << 10
	headerTimeout  = 10 * time.Second
	// transferTimeout bounds reading a request, and each write of an answer.
	transferTimeout = time.Minute
	closeTimeout    = 10 * time.Second
)

// Options are the parts of a node that the server exposes.
type Options struct {
	Monitor api.Monitor
	Volumes api.Volumes
	Backups api.Backups
	Cluster api.Cluster
	Bank    api.Bank
	Access  api.Access
	Metrics prometheus.Gatherer
	Logger  *zap.Logger
}

// Server is a node's admin interface.
type Server struct {
	config  *conf.Config
	port    net.Listener
	token   string
	servers []*http.Server
	cancel  context.CancelFunc
	serving sync.WaitGroup
}

// Listen binds admin.listen, and changes nothing on disk.
func Listen(c *conf.Config) (*Server, error) {
	s := &Server{config: c}
	var secure *tls.Config
	var err error
	if c.Admin.TLSCert != "" {
		if secure, err = tlsConfig(c.Admin); err != nil {
			return nil, api.Errorf(api.ErrInvalid, "%s: admin.tls_cert: %w; give a certificate and its key, in PEM", c.Where("admin.tls_cert"), err)
		}
	}
	if c.Admin.TokenFile != "" {
		if s.token, err = ReadToken(c); err != nil {
			return nil, api.Errorf(api.ErrInvalid, "%s: admin.token_file: %w", c.Where("admin.token_file"), err)
		}
	}
	if s.port, err = net.Listen("tcp", c.Admin.Listen); err != nil {
		fix := "use an address of this host, and a port that this user may open"
		if errors.Is(err, syscall.EADDRINUSE) {
			fix = "stop the program that uses the port, or choose another"
		}
		return nil, api.Errorf(api.ErrInvalid, "%s: admin.listen: %w; %s", c.Where("admin.listen"), err, fix)
	}
	if secure != nil {
		s.port = tls.NewListener(s.port, secure)
	}
	return s, nil
}

// tlsConfig reads the certificate at each handshake, so a renewal needs no restart.
func tlsConfig(a conf.Admin) (*tls.Config, error) {
	var current atomic.Pointer[tls.Certificate]
	load := func() error {
		pair, err := tls.LoadX509KeyPair(a.TLSCert, a.TLSKey)
		if err == nil {
			current.Store(&pair)
		}
		return err
	}
	get := func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		_ = load() // a pair that is half replaced leaves the old one in use
		return current.Load(), nil
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: get}, load()
}

// Addr is the address of the TCP listener.
func (s *Server) Addr() net.Addr { return s.port.Addr() }

// Start makes the token and the socket, and serves in the background. The
// caller holds the data directory's lock, so a socket found there is stale.
func (s *Server) Start(o Options) (err error) {
	o.Logger = cmp.Or(o.Logger, zap.NewNop())
	if err := os.MkdirAll(s.config.DataDir, 0o700); err != nil {
		return err
	}
	if s.token == "" {
		if s.token, err = ensureToken(s.config); err != nil {
			return err
		}
	}
	socket, err := localsocket.Listen(s.config.DataDir, socketName)
	if err != nil {
		return fmt.Errorf("open the admin socket in %s: %w", s.config.DataDir, err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.cancel = cancel
	g := guard{handler: &handler{Options: o}, nodeToken: sha256.Sum256([]byte(s.token)), closed: s.config.Admin.RequireToken}
	if g.closed {
		g.Monitor = discreet{o.Monitor}
	}
	s.serve(ctx, s.port, g.mux(g.wrap), o.Logger)
	g.handler, g.socket = &handler{Options: o}, true
	s.serve(ctx, socket, g.mux(g.wrap), o.Logger)
	return nil
}

func (s *Server) serve(ctx context.Context, l net.Listener, h http.Handler, log *zap.Logger) {
	errorLog, _ := zap.NewStdLogAt(log, zap.DebugLevel)
	var open atomic.Int64
	server := &http.Server{
		Handler:           h,
		ReadHeaderTimeout: headerTimeout,
		ReadTimeout:       transferTimeout,
		WriteTimeout:      transferTimeout,
		MaxHeaderBytes:    maxHeader,
		ErrorLog:          errorLog,
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnState: func(c net.Conn, state http.ConnState) {
			if state == http.StateNew && open.Add(1) > maxConnections {
				c.Close()
			} else if state == http.StateClosed {
				open.Add(-1)
			}
		},
	}
	s.servers = append(s.servers, server)
	s.serving.Go(func() {
		if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the admin listener failed", zap.Stringer("address", l.Addr()), zap.Error(err))
		}
	})
}

// Close cancels the running requests and waits for them.
func (s *Server) Close() error {
	if s.cancel == nil {
		return s.port.Close()
	}
	s.cancel()
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	for _, server := range s.servers {
		if server.Shutdown(ctx) != nil {
			server.Close()
		}
	}
	s.serving.Wait()
	if err := os.Remove(socketPath(s.config.DataDir)); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}
