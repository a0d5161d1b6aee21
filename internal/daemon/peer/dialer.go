package peer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// redialPause is how long a failed dial answers for the calls after it.
	redialPause = 50 * time.Millisecond
	// silentPatience is how long calls wait for a dial to a peer that was silent.
	silentPatience = 100 * time.Millisecond
)

// remote is a node at one address.
type remote struct {
	name, address string
	routes        [serviceLimit]route
	// silent is set while the last news of the node is a timeout.
	silent atomic.Bool
}

// route is the way to one service of a remote.
type route struct {
	current atomic.Pointer[client]
	// spare leads to a further connection, for when this one's window is full.
	spare atomic.Pointer[route]

	mu   sync.Mutex
	last *attempt
}

// lane is the nth of a service's routes.
func (r *route) lane(n int) *route {
	for ; n > 0; n-- {
		r.spare.CompareAndSwap(nil, new(route))
		r = r.spare.Load()
	}
	return r
}

// attempt is one dial. ended and err are valid once done is closed.
type attempt struct {
	began, ended time.Time
	err          error
	done         chan struct{}
}

func (t *Transport) connection(ctx context.Context, node string, s Service, lane int) (*client, error) {
	r := (*t.peers.Load())[node]
	if r == nil {
		return nil, errors.New("no member has that name")
	}
	route := r.routes[s].lane(lane)
	if c := route.current.Load(); c != nil {
		return c, nil
	}
	a := t.attempt(r, s, route)
	var impatient <-chan time.Time
	if r.silent.Load() {
		impatient = time.After(time.Until(a.began.Add(silentPatience)))
	}
	select {
	case <-a.done:
	case <-impatient:
		return nil, errSilent
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if c := route.current.Load(); c != nil {
		return c, nil
	}
	if a.err != nil {
		return nil, a.err
	}
	return nil, errors.New("the peer closed the connection")
}

// attempt returns the dial that callers share, starting one if that is due.
func (t *Transport) attempt(r *remote, s Service, route *route) *attempt {
	route.mu.Lock()
	defer route.mu.Unlock()
	if a := route.last; a != nil {
		select {
		case <-a.done:
			if route.current.Load() != nil || a.err != nil && time.Since(a.ended) < redialPause {
				return a
			}
		default:
			return a
		}
	}
	a := &attempt{began: time.Now(), done: make(chan struct{})}
	route.last = a
	if !t.spawn(func() { t.connect(r, s, route, a) }) {
		a.err = errClosed
		close(a.done)
	}
	return a
}

// connect dials, and then reads from the connection for as long as it lives.
func (t *Transport) connect(r *remote, s Service, route *route, a *attempt) {
	l, err := t.dial(t.ctx, r.address, s)
	if err == nil && l.remote.Name != r.name {
		err = l.fail(fmt.Errorf("%s is now node %s", r.address, l.remote.Name))
	}
	r.silent.Store(isSilence(err))
	a.ended, a.err = time.Now(), err
	if err != nil {
		close(a.done)
		return
	}
	c := &client{link: l, bells: &t.bells, window: semaphore.NewWeighted(maxCallBytes), open: map[uint32]openCall{}}
	c.wanted = func() bool { return (*t.peers.Load())[r.name] == r }
	c.retire = func(reason error) {
		if isSilence(reason) {
			r.silent.Store(true)
		}
		route.current.CompareAndSwap(c, nil)
	}
	route.current.Store(c)
	close(a.done)
	defer t.watch(c)()
	defer context.AfterFunc(t.ctx, func() { _ = l.fail(errClosed) })()
	c.read()
}

func isSilence(err error) bool {
	timeout, ok := errors.AsType[net.Error](err)
	return errors.Is(err, errSilent) || ok && timeout.Timeout()
}
