package nbd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend/internal/disk"
)

// Limits bound the waits of a client.
type Limits struct {
	Handshake time.Duration // for one attempt to connect
	Reconnect time.Duration // for a connection, by each request
	Reply     time.Duration // for the reply to one request
}

// DefaultLimits end a wait for a connection before Linux multipath gives up
// on a path, and leave time for a large flush.
var DefaultLimits = Limits{Handshake: 8 * time.Second, Reconnect: 8 * time.Second, Reply: 30 * time.Second}

func parseLocation(location string) (address, name string, err error) {
	u, err := url.Parse(location)
	if err != nil || u.Scheme != "nbd" || u.Hostname() == "" || u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		return "", "", errors.New("an NBD backend has the form nbd://HOST:PORT[/EXPORT]")
	}
	port := u.Port()
	if port == "" {
		port = "10809"
	}
	return net.JoinHostPort(u.Hostname(), port), strings.TrimPrefix(u.Path, "/"), nil
}

// link keeps a connection to one export open.
type link struct {
	address, name string
	limits        Limits
	log           *zap.Logger
	// accept vets each new connection.
	accept  func(*conn) error
	cancel  context.CancelFunc
	stopped chan struct{}
	// lingering is set while the server may still act on a failed connection.
	lingering atomic.Bool

	mu      sync.Mutex
	conn    *conn // nil while there is none, and then err says why
	err     error
	changed chan struct{}
}

func (l *link) start(first *conn) {
	ctx, cancel := context.WithCancel(context.Background())
	l.conn, l.cancel = first, cancel
	l.stopped, l.changed = make(chan struct{}), make(chan struct{})
	go func() {
		defer close(l.stopped)
		for c := first; c != nil; c = l.reconnect(ctx) {
			c.watch(ctx, l.limits.Reply)
			l.lingering.Store(true)
			l.set(nil, c.failure())
			if ctx.Err() == nil && !errors.Is(c.failure(), errRenegotiate) {
				l.log.Warn("lost the NBD server", zap.Error(c.failure()))
			}
			c.finish(ctx)
			l.lingering.Store(false)
		}
	}()
}

func (l *link) reconnect(ctx context.Context) *conn {
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, 500*time.Millisecond) {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pause):
		}
		c, err := dial(ctx, l.address, l.name, l.limits.Handshake)
		if err == nil {
			if err = l.vet(ctx, c); err == nil {
				l.log.Info("connected to the NBD server again")
				l.set(c, nil)
				return c
			}
			c.fail(err)
			c.finish(ctx)
		}
		if !errors.Is(err, disk.ErrUnavailable) {
			// Not wrapped: an export that has vanished is no missing file.
			err = fmt.Errorf("%w: %s", disk.ErrUnavailable, err.Error())
		}
		l.set(nil, err)
	}
}

// vet bounds accept, whose requests nothing watches yet. Finishing c ends them.
func (l *link) vet(ctx context.Context, c *conn) error {
	verdict := make(chan error, 1)
	go func() { verdict <- l.accept(c) }()
	select {
	case err := <-verdict:
		return err
	case <-c.failed:
		return c.failure()
	case <-ctx.Done():
		return disk.ErrClosed
	case <-time.After(l.limits.Reply):
		return fmt.Errorf("the server has not answered for %v", l.limits.Reply)
	}
}

func (l *link) set(c *conn, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.conn, l.err = c, err
	close(l.changed)
	l.changed = make(chan struct{})
}

// current returns a working connection, or the reason why there is none and a
// channel that is closed when that may have changed.
func (l *link) current() (*conn, <-chan struct{}, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.conn == nil {
		return nil, l.changed, l.err
	}
	select {
	case <-l.conn.failed:
		return nil, l.changed, l.conn.failure()
	default:
		return l.conn, nil, nil
	}
}

// use calls attempt with a connection, and again with the next whenever that
// one is lost, until Reconnect has passed since the first sign of trouble.
func (l *link) use(attempt func(*conn) error) error {
	var expired <-chan time.Time
	for {
		c, changed, err := l.current()
		if c != nil {
			if err = attempt(c); !errors.Is(err, errLost) {
				return err
			}
			changed = c.failed
		}
		if expired == nil {
			expired = time.After(l.limits.Reconnect)
		}
		select {
		case <-changed:
		case <-expired:
			return err
		case <-l.stopped:
			return disk.ErrClosed
		}
	}
}

func (l *link) stop() {
	l.cancel()
	<-l.stopped
	l.set(nil, disk.ErrClosed)
}
