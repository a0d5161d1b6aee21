package replication

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"strconv"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/hostmem"
	"github.com/cardd/cardd/replication/internal/token"
	"github.com/cardd/cardd/replication/internal/volunteer"
)

// VolunteerConfig is an offer of memory. Join, Token and Memory are required.
type VolunteerConfig struct {
	// Join has the HOST:PORT of one or more nodes. The rest are learnt from them.
	Join []string
	// Token is a Token.Secret.
	Token string
	// Memory is the most to lend: from 1 MiB to 16 TiB.
	Memory int64
	// Name defaults to the host's name, and the failure Domain to Name.
	Name, Domain string
	// For is the promised time, or 0 to lend until the context ends.
	For time.Duration
	// Listen, if set, is where GET /readyz and GET /v1/status are served.
	Listen string
	// Source, if set, is the local address to dial from. Any port is ignored.
	Source string
	Logger *zap.Logger
}

// Volunteer lends memory until ctx or the promised time ends. It then gives the
// nodes up to 30 seconds to move their data away, and returns nil. It keeps
// dialling nodes that are down, but fails if they refuse it.
func Volunteer(ctx context.Context, c VolunteerConfig) error {
	config, err := c.check()
	if err != nil {
		return err
	}
	var listener net.Listener
	if c.Listen != "" {
		if listener, err = net.Listen("tcp", c.Listen); err != nil {
			return fmt.Errorf("serving the volunteer's status: %w", err)
		}
		defer listener.Close()
	}
	v, err := volunteer.New(config)
	if err != nil {
		return err
	}
	if listener != nil {
		defer serveStatus(listener, v)()
	}
	return v.Run(ctx)
}

func (c VolunteerConfig) check() (volunteer.Config, error) {
	invalid := func(format string, args ...any) (volunteer.Config, error) {
		return volunteer.Config{}, fmt.Errorf("%w: "+format, append([]any{ErrInvalid}, args...)...)
	}
	if c.Name == "" {
		c.Name, _ = os.Hostname() // an empty name is refused below
	}
	config := volunteer.Config{
		Join: c.Join, Name: c.Name, Domain: cmp.Or(c.Domain, c.Name), Memory: c.Memory, For: c.For,
		HostMemory: hostmem.Read, Log: cmp.Or(c.Logger, zap.NewNop()),
	}
	err := cmp.Or(token.CheckName("the name", config.Name), token.CheckName("the domain", config.Domain))
	switch {
	case err != nil:
		return config, err
	case c.Memory < 1<<20 || c.Memory >= 1<<44:
		return invalid("the memory to lend must be from 1MiB to 16TiB")
	case c.For < 0:
		return invalid("the time to lend for cannot be negative")
	case len(c.Join) == 0:
		return invalid("name a node to join")
	}
	for _, address := range c.Join {
		_, port, _ := net.SplitHostPort(address)
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return invalid("the address to join, %q, must be HOST:PORT, as in a node's cluster.listen", address)
		}
	}
	if config.Token, err = token.Parse(c.Token); err != nil {
		return invalid("%w", err)
	}
	if c.Source != "" {
		if config.Source, err = source(c.Source); err != nil {
			return invalid("cannot dial from %q: %w", c.Source, err)
		}
	}
	return config, nil
}

// source is nil for a wildcard.
func source(address string) (net.Addr, error) {
	if host, _, err := net.SplitHostPort(address); err == nil {
		address = host
	}
	local, err := net.ResolveTCPAddr("tcp", net.JoinHostPort(address, "0"))
	if err != nil || local.IP == nil || local.IP.IsUnspecified() {
		return nil, err
	}
	probe, err := net.ListenTCP("tcp", local)
	if err != nil {
		return nil, err
	}
	return local, probe.Close()
}

func serveStatus(listener net.Listener, v *volunteer.Volunteer) (stop func()) {
	routes := http.NewServeMux()
	routes.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if status := v.Status(); len(status.Nodes) == 0 || status.Leaving {
			http.Error(w, "not lending to any node", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ready")
	})
	routes.HandleFunc("GET /v1/status", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(v.Status()) // the client has gone
	})
	server := &http.Server{Handler: routes, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second}
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			v.Log.Warn("the status is no longer served", zap.Error(err))
		}
	})
	return func() {
		_ = server.Close()
		serving.Wait()
	}
}
