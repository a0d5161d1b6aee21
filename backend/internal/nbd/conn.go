package nbd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/rawio"
)

const (
	maxInFlight = 256
	// readBuffer gathers small replies. The bulk of a large one bypasses it.
	readBuffer = 32 << 10
	// deadPeerMillis is how long TCP goes on without an acknowledgement.
	deadPeerMillis = 60_000
)

// conn is one pipelined connection. It never recovers from a failure.
type conn struct {
	export
	socket *net.TCPConn
	slots  chan struct{}
	wake   chan struct{} // the queue has requests
	failed chan struct{}
	loops  sync.WaitGroup

	mu      sync.Mutex
	err     error
	cookie  uint64
	pending map[uint64]*request
	queue   net.Buffers
	sending uint64 // the first cookie that the sender is not done with
	sent    sync.Cond
}

func dial(ctx context.Context, address, name string, limit time.Duration) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			// Without it a dead host is noticed later, and nothing else changes.
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, deadPeerMillis)
			// The kernel must not go on sending writes once this process has closed or died.
			_ = unix.SetsockoptLinger(int(fd), unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
		})
	}}
	socket, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", disk.ErrUnavailable, err)
	}
	stop := context.AfterFunc(ctx, func() { socket.Close() })
	e, err := handshake(socket, name)
	if !stop() {
		return nil, fmt.Errorf("%w: no NBD handshake within %v", disk.ErrUnavailable, limit)
	}
	if err != nil {
		socket.Close()
		if errors.As(err, new(net.Error)) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			err = fmt.Errorf("%w: %w", disk.ErrUnavailable, err)
		}
		return nil, err
	}
	c := &conn{
		export: e, socket: socket.(*net.TCPConn), pending: map[uint64]*request{},
		slots: make(chan struct{}, maxInFlight), wake: make(chan struct{}, 1), failed: make(chan struct{}),
	}
	c.sent.L = &c.mu
	c.loops.Go(c.send)
	c.loops.Go(c.receive)
	return c, nil
}

// do runs r. Once it returns, the connection no longer touches r.data.
func (c *conn) do(r *request) error {
	c.slots <- struct{}{}
	defer func() { <-c.slots }()
	be.PutUint32(r.header[0:], requestMagic)
	be.PutUint16(r.header[4:], r.flags)
	be.PutUint16(r.header[6:], r.command)
	be.PutUint64(r.header[16:], uint64(r.off))
	be.PutUint32(r.header[24:], uint32(r.length))
	r.sent, r.done = time.Now(), make(chan struct{})

	c.mu.Lock()
	if c.err != nil {
		defer c.mu.Unlock()
		return c.err
	}
	cookie := c.cookie
	c.cookie++
	be.PutUint64(r.header[8:], cookie)
	c.pending[cookie] = r
	c.queue = append(c.queue, r.header[:])
	if r.command == cmdWrite {
		c.queue = append(c.queue, r.data)
	}
	c.mu.Unlock()
	select {
	case c.wake <- struct{}{}:
	default:
	}
	<-r.done

	if r.command == cmdWrite {
		// A server may refuse a write before it has read all of it.
		c.mu.Lock()
		for c.sending <= cookie {
			c.sent.Wait()
		}
		c.mu.Unlock()
	}
	if errors.Is(r.err, errLost) {
		c.fail(r.err)
	}
	return r.err
}

// send writes all that is queued with one system call.
func (c *conn) send() {
	defer c.markSent(1<<64 - 1)
	var batch net.Buffers
	direct := rawio.NewWriter(c.socket)
	for {
		select {
		case <-c.failed:
			return
		case <-c.wake:
		}
		c.mu.Lock()
		batch, c.queue = c.queue, batch[:0]
		next := c.cookie
		c.mu.Unlock()
		rest := direct.Try(batch)
		if _, err := rest.WriteTo(c.socket); err != nil {
			c.fail(fmt.Errorf("%w: %w", errLost, err))
			return
		}
		c.markSent(next)
	}
}

func (c *conn) markSent(next uint64) {
	c.mu.Lock()
	c.sending = next
	c.mu.Unlock()
	c.sent.Broadcast()
}

func (c *conn) receive() {
	replies := replyReader{in: bufio.NewReaderSize(rawio.NewReader(c.socket), readBuffer), statusID: c.statusID}
	replies.find = func(cookie uint64) *request {
		c.mu.Lock()
		defer c.mu.Unlock()
		return c.pending[cookie]
	}
	for {
		cookie, complete, err := replies.next()
		if err != nil {
			c.fail(fmt.Errorf("%w: %w", errLost, err))
			return
		}
		if complete {
			c.mu.Lock()
			close(c.pending[cookie].done)
			delete(c.pending, cookie)
			c.mu.Unlock()
		}
	}
}

// fail stops both loops. The first cause is kept.
func (c *conn) fail(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.err = cause
		close(c.failed)
		_ = c.socket.SetDeadline(time.Unix(1, 0)) // fails only on a closed socket
	}
}

func (c *conn) failure() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

// watch returns once the connection has failed, and fails it if a request
// goes unanswered for longer than limit.
func (c *conn) watch(ctx context.Context, limit time.Duration) {
	tick := time.NewTicker(limit / 30)
	defer tick.Stop()
	for {
		select {
		case <-c.failed:
			return
		case <-ctx.Done():
			c.fail(disk.ErrClosed)
		case <-tick.C:
			if c.longestWait() > limit {
				c.fail(fmt.Errorf("%w: the server has not answered for %v", disk.ErrUnavailable, limit))
			}
		}
	}
}

func (c *conn) longestWait() (longest time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range c.pending {
		longest = max(longest, time.Since(r.sent))
	}
	return longest
}

// finish fails the pending requests of a failed connection, and closes it. If
// writes were among them it waits until the server hangs up: before that they
// could still land, on top of what a new connection writes.
func (c *conn) finish(ctx context.Context) {
	defer c.socket.Close()
	c.loops.Wait()
	c.mu.Lock()
	idle, writes := len(c.pending) == 0, false
	for _, r := range c.pending {
		writes = writes || r.command == cmdWrite || r.command == cmdWriteZeroes || r.command == cmdTrim
		r.err = c.err
		close(r.done)
	}
	c.pending, c.queue = nil, nil
	c.mu.Unlock()

	// Any error below means that the connection is gone, which is the aim.
	switch {
	case idle:
		var goodbye [requestSize]byte
		be.PutUint32(goodbye[0:], requestMagic)
		be.PutUint16(goodbye[6:], cmdDisconnect)
		_ = c.socket.SetLinger(-1)
		_ = c.socket.SetDeadline(time.Now().Add(time.Second))
		_, _ = c.socket.Write(goodbye[:])
	case writes:
		defer context.AfterFunc(ctx, func() { c.socket.Close() })()
		_ = c.socket.SetDeadline(time.Time{})
		_ = c.socket.CloseWrite()
		_, _ = io.Copy(io.Discard, c.socket)
	}
}
