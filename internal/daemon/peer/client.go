package peer

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// busyCalls is the number of open calls from which batching pays.
	busyCalls = 3
	// idleTicks is how long an unused connection keeps its buffers and socket.
	idleTicks = 120
)

// maxLanes bounds the connections of an elastic channel to one node.
const maxLanes = 64

var (
	errRetired = errors.New("the connection was retired")
	errFull    = errors.New("the connection's window is full")
)

// Channel makes calls to one service.
type Channel struct {
	transport  *Transport
	service    Service
	spareLanes int
	brisk      bool
}

// Channel returns the caller's side of a service.
func (t *Transport) Channel(s Service) Channel { return Channel{transport: t, service: s} }

// Elastic returns a channel that opens a further connection where c would wait
// for room, so that calls which are stuck at the peer hold up no others.
func (c Channel) Elastic() Channel {
	c.spareLanes = maxLanes - 1
	return c
}

// Brisk returns a channel on which a lone call's answer wakes no second thread.
// Its callers must keep to what wake.Bell asks of a waiter.
func (c Channel) Brisk() Channel {
	c.brisk = true
	return c
}

// Call sends request to a node and appends its answer to reply. It touches
// neither buffer after it returns, and never sends twice. Unless the error is
// ErrNotSent, the handler may have run, or may still be running.
func (c Channel) Call(ctx context.Context, node string, request, reply []byte) ([]byte, error) {
	answer, release, err := c.Borrow(ctx, node, request)
	if err != nil {
		return nil, err
	}
	defer release()
	return append(reply, answer...), nil
}

// Borrow is Call without a copy: the answer is the caller's until it calls release, once.
func (c Channel) Borrow(ctx context.Context, node string, request []byte) (answer []byte, release func(), err error) {
	if err := ctx.Err(); err != nil {
		return nil, nil, notSent(node, err)
	}
	if len(request) > MaxMessage {
		return nil, nil, notSent(node, fmt.Errorf("a request of %d bytes exceeds the limit of %d", len(request), MaxMessage))
	}
	if node == c.transport.name {
		answer, err := c.callSelf(ctx, request)
		return answer, func() {}, err
	}
	reply, err := c.callOther(ctx, node, request)
	if err != nil {
		return nil, nil, err
	}
	return reply.Bytes, reply.Releaser(), nil
}

func (c Channel) callOther(ctx context.Context, node string, request []byte) (*pagebuf.Buffer, error) {
	t := c.transport
	counters := &t.services[c.service].traffic
	counters.calls.Add(1)
	for lane := 0; ; {
		conn, err := t.connection(ctx, node, c.service, lane)
		if err != nil {
			counters.failures.Add(1)
			return nil, notSent(node, err)
		}
		answer, err := conn.call(ctx, request, lane == c.spareLanes, c.brisk)
		if errors.Is(err, errFull) {
			lane++
			continue
		}
		if errors.Is(err, errRetired) {
			continue
		}
		if err != nil {
			counters.failures.Add(1)
		}
		return answer, err
	}
}

func notSent(node string, reason error) error {
	return fmt.Errorf("call to node %s %w: %w", node, ErrNotSent, reason)
}

var errUnserved = errors.New("the node does not offer this service yet")

func (c Channel) callSelf(ctx context.Context, request []byte) ([]byte, error) {
	self := c.transport.name
	h := c.transport.services[c.service].handlers.Load()
	if h == nil {
		return nil, notSent(self, errUnserved)
	}
	if h.quick != nil {
		if answer, ok := h.quick(self, request, nil); ok {
			return answer, nil
		}
	}
	answer, err := h.full(ctx, self, request, nil)
	// The caller's own deadline says less than that nothing was done.
	if err != nil && ctx.Err() != nil && !errors.Is(err, fault.ErrNotLeader) && !errors.Is(err, fault.ErrRefused) {
		return nil, fmt.Errorf("call to node %s: %w", self, ctx.Err())
	}
	if err != nil {
		return nil, fault.Decode(fault.Encode(err))
	}
	return answer, nil
}

// openCall holds its share of the window until it is answered, even if its
// caller has left, so that the peer's work is bounded too.
type openCall struct {
	waiter *waiter
	weight int64
}

// client is the calling end of a connection.
type client struct {
	*link
	// wanted says whether the peer is still known at this address.
	wanted func() bool
	// retire stops new calls from finding the connection.
	retire func(reason error)
	window *semaphore.Weighted
	bells  *bells

	callsMu sync.Mutex
	open    map[uint32]openCall
	lastID  uint32
	idle    int
	retired bool
}

func (c *client) call(ctx context.Context, request []byte, mayWait, brisk bool) (*pagebuf.Buffer, error) {
	// A least weight makes one semaphore bound both count and bytes.
	weight := int64(max(len(request), maxCallBytes/maxCalls))
	if !c.window.TryAcquire(weight) {
		if !mayWait {
			return nil, errFull
		}
		if err := c.window.Acquire(ctx, weight); err != nil {
			return nil, notSent(c.remote.Name, err)
		}
	}
	c.callsMu.Lock()
	if c.retired {
		c.callsMu.Unlock()
		c.window.Release(weight)
		return nil, errRetired
	}
	w := newWaiter(c.bells, brisk && len(c.open) == 0)
	defer w.free(c.bells)
	for taken := true; taken; _, taken = c.open[c.lastID] {
		c.lastID++
	}
	id := c.lastID
	c.open[id] = openCall{w, weight}
	c.idle = 0
	busy := len(c.open) > busyCalls
	c.callsMu.Unlock()

	if _, err := c.enqueue(frameRequest, id, request); err != nil {
		w.wait() // the reader is about to fail every open call
		return nil, notSent(c.remote.Name, err)
	}
	c.flush(busy)
	if !w.waitUnless(ctx) {
		if c.abandon(id) {
			c.signal(frameCancel, id)
			return nil, fmt.Errorf("call to node %s: %w", c.remote.Name, ctx.Err())
		}
		w.wait() // the reader is delivering the answer
	}
	return w.reply, w.err
}

func (c *client) abandon(id uint32) bool {
	c.callsMu.Lock()
	defer c.callsMu.Unlock()
	call, ok := c.open[id]
	if ok {
		c.open[id] = openCall{weight: call.weight}
	}
	return ok
}

// read delivers answers until the connection dies, then fails what is open.
func (c *client) read() {
	frames := c.frames()
	f, err := frames.next()
	for ; err == nil; f, err = frames.next() {
		if f.kind == framePing || !c.deliver(f) {
			f.payload.Release()
		}
	}
	err = c.fail(err)
	c.retire(err)
	c.callsMu.Lock()
	open := c.open
	c.open, c.retired = nil, true
	c.callsMu.Unlock()
	for _, call := range open {
		c.window.Release(call.weight)
		if w := call.waiter; w != nil {
			// Not wrapped: the cause must not pass for the caller's own.
			w.err = errors.New("connection to node " + c.remote.Name + " lost: " + err.Error())
			w.wake()
		}
	}
}

// deliver reports whether a caller has taken the payload.
func (c *client) deliver(f frame) (taken bool) {
	c.callsMu.Lock()
	call := c.open[f.id]
	delete(c.open, f.id)
	c.callsMu.Unlock()
	c.window.Release(call.weight)
	w := call.waiter
	if w == nil {
		return false
	}
	if f.kind == frameUnserved {
		w.err = notSent(c.remote.Name, errUnserved)
	} else if remote := decodeError(c.remote, f.kind, f.payload.Bytes); remote != nil {
		w.err = remote
	} else {
		w.reply, taken = f.payload, true
	}
	w.wake()
	return taken
}

func (c *client) tick(ring *keyring) {
	c.callsMu.Lock()
	open := len(c.open) > 0
	c.idle++
	if !open && c.idle > idleTicks || !c.keysAccepted(ring) || !c.wanted() {
		c.retire(nil)
		c.retired = true
	}
	finished := c.retired && !open
	c.callsMu.Unlock()
	if finished {
		_ = c.fail(errClosed)
		return
	}
	c.checkPulse(open)
	if open {
		c.signal(framePing, 0)
	}
}
