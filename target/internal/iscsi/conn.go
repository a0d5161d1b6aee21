package iscsi

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/rawio"
	"github.com/cardd/cardd/target/internal/scsi"
)

// Why a connection ends, other than by a violation or the network.
var (
	errLogout     = errors.New("logout")
	errStopped    = errors.New("closed by the target")
	errReplaced   = errors.New("replaced by a new login")
	errEvicted    = errors.New("too many connections are logging in")
	errNotReading = errors.New("the initiator stopped reading")
	errNoData     = errors.New("the initiator stopped sending the data of a write")
	errHalfPDU    = errors.New("the initiator stopped in the middle of a PDU")
)

// conn is a connection, and after login its session.
type conn struct {
	server      *Server
	socket      net.Conn
	local, peer netip.AddrPort
	ctx         context.Context // ends with the connection; its cause says why
	cancel      context.CancelCauseFunc
	stopping    atomic.Bool            // read no more, but answer what runs
	suspending  atomic.Bool            // open the window no further, and come to rest
	note        atomic.Pointer[string] // from the unit's Door
	left        chan struct{}          // closed once the session can no longer touch its unit

	// Fixed at login. A discovery session has no unit and no accounts.
	session        Session
	tsih, cid      uint16
	unit           scsi.Unit
	account, early *account
	askAwaited     func() time.Time // awaited, bound once

	// Only the reading goroutine uses these.
	source       io.Reader // of socket
	in           pduReader
	betweenPDUs  bool
	hasDeadline  bool          // a read deadline is set
	pduTimed     bool          // and it was set for the current PDU
	roused       bool          // by suspend
	restingSince time.Duration // when it read its last for that
	backdated    backdated
	probe        scsi.Command
	text         textExchange

	metering metering

	out *pduWriter // belongs to the goroutine that has set sending

	mu                 sync.Mutex
	changed            sync.Cond // a task ended, replies were sent, or the connection closed
	closed             bool
	lookAgain          bool      // Drop has met the login
	fullFeature        bool      // the login is answered
	askedUntil         time.Time // to log out
	params             params
	expCmdSN, maxCmdSN uint32
	taskSet
	presence
	queue                []reply
	queuedBytes, backlog int
	sending              bool
	own                  arena
	borrowed             *arena
}

func newConn(s *Server, socket net.Conn) *conn {
	c := &conn{server: s, socket: socket, source: rawio.NewReader(socket), left: make(chan struct{}), params: defaultParams}
	// Other networks have no IP address, and so match none.
	c.local, _ = netip.ParseAddrPort(socket.LocalAddr().String())
	c.peer, _ = netip.ParseAddrPort(socket.RemoteAddr().String())
	c.session.Address = socket.RemoteAddr().String()
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.in = pduReader{r: socket, maxData: defaultSegment}
	c.out = newWriter(socket, s.limits.stall)
	c.changed.L, c.askAwaited = &c.mu, c.awaited
	return c
}

// close ends the connection at once: no further command starts.
func (c *conn) close(cause error) {
	c.mu.Lock()
	c.closed = true
	for _, t := range c.tasks {
		if t.cancel != nil {
			t.cancel()
		}
	}
	c.changed.Broadcast()
	c.mu.Unlock()
	c.cancel(cause)
	c.socket.Close()
}

// stop ends the connection once its running commands are answered.
func (c *conn) stop() {
	c.stopping.Store(true)
	_ = c.socket.SetReadDeadline(time.Now()) // fails only if the socket is closed
}

// setReadDeadline never undoes stop.
func (c *conn) setReadDeadline(t time.Time) error {
	c.hasDeadline = !t.IsZero()
	err := c.socket.SetReadDeadline(t)
	if c.stopping.Load() {
		return errStopped
	}
	return err
}

// Read is the source of the input buffer. It runs only when that is empty,
// which is the moment to send the replies and start the tasks that it yielded.
func (c *conn) Read(p []byte) (n int, err error) {
	c.mu.Lock()
	c.passLoneRead()
	c.dispatch()
	c.mu.Unlock()

	switch limits := &c.server.limits; {
	case c.betweenPDUs && c.unit == nil:
		err = c.setReadDeadline(time.Now().Add(limits.discoveryIdle))
	case c.betweenPDUs && c.hasDeadline:
		err = c.setReadDeadline(time.Time{})
	case !c.betweenPDUs && !c.pduTimed:
		c.pduTimed = true
		err = c.setReadDeadline(time.Now().Add(limits.stall))
	}
	if err != nil {
		return 0, err
	}
	n, err = c.readSource(p)
	c.backdated.read(n)
	c.metering.noteInput()
	if err != nil && !c.betweenPDUs && errors.Is(err, os.ErrDeadlineExceeded) {
		err = errHalfPDU
	}
	return n, err
}

// readLoop is the full feature phase. It returns the cause of its end.
func (c *conn) readLoop() error {
	size := inputSize
	if c.unit == nil {
		size = 512
	}
	buffered := bufio.NewReaderSize(c, size)
	c.in = pduReader{r: buffered, headerDigest: c.params.headerDigest, dataDigest: c.params.dataDigest, maxData: c.params.maxReceive}
	for {
		c.betweenPDUs, c.pduTimed = true, false
		_, err := buffered.Peek(1)
		c.betweenPDUs = false
		if err == nil {
			err = c.in.next()
		}
		if err == nil {
			err = c.handle(&c.in.h)
		}
		if err != nil {
			if c.stopping.Load() && !errors.Is(err, errLogout) {
				return errStopped
			}
			return err
		}
	}
}

func (c *conn) handle(h *header) error {
	var handler func(*conn, *header) error
	switch op := h.opcode(); {
	case op == opCommand && c.unit != nil:
		handler = (*conn).command
	case op == opDataOut && c.unit != nil:
		return c.dataOut(h)
	case op == opManage && c.unit != nil:
		handler = (*conn).manage
	case op == opNopOut:
		handler = (*conn).ping
	case op == opText:
		handler = (*conn).textRequest
	case op == opLogout:
		handler = (*conn).logout
	default:
		return &violation{rejectNotSupported, fmt.Sprintf("opcode %#x is not valid in this session", op)}
	}
	switch inWindow, err := c.sequence(h); {
	case err != nil:
		return err
	case !inWindow:
		return c.in.skip()
	}
	return handler(c, h)
}

// sequence takes a request's CmdSN. Requests outside the window are ignored
// (RFC 7143, section 4.2.2.1). ExpStatSN serves only recovery, and is not read.
func (c *conn) sequence(h *header) (inWindow bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.backlog > maxBacklog {
		c.dispatch()
		for c.backlog > maxBacklog && !c.closed {
			c.changed.Wait()
		}
	}
	if c.closed || c.stopping.Load() {
		return false, errStopped
	}
	switch sn := h.get(atCmdSN); {
	case h.immediate():
	case !c.inWindow(sn):
		return false, nil
	case sn != c.expCmdSN:
		// On a single connection, nothing can come later to fill the gap.
		return false, violationf("CmdSN %d skips %d", sn, c.expCmdSN)
	default:
		c.expCmdSN++
	}
	return true, nil
}

func (c *conn) inWindow(sn uint32) bool { return sn-c.expCmdSN < c.maxCmdSN+1-c.expCmdSN }

// respond queues the reply to a request other than a SCSI command.
func (c *conn) respond(request *header, h header, data []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.push(&reply{h: h, data: data, slot: !request.immediate()})
}

func rejection(request *header, reason byte) *reply {
	r := &reply{h: header{opReject, flagFinal, reason}, data: append([]byte(nil), request[:]...)}
	r.h.put(atTaskTag, noTag)
	return r
}

func (c *conn) ping(h *header) error {
	data, err := c.in.newData()
	if err != nil {
		return err
	}
	if h.get(atTaskTag) == noTag {
		if !h.immediate() {
			return violationf("a NOP-Out that wants no answer must be immediate")
		}
		c.pong(h.get(atTransferTag))
		return nil
	}
	pong := h.answer(opNopIn)
	copy(pong[8:16], h[8:16])
	pong.put(atTransferTag, noTag)
	c.respond(h, pong, data[:min(len(data), c.params.maxSend)])
	return nil
}

func (c *conn) logout(h *header) error {
	const (
		closeSession, closeConnection, forRecovery = 0, 1, 2
		noSuchConnection, noRecovery               = 1, 2
	)
	if err := c.in.skip(); err != nil {
		return err
	}
	refused := h.answer(opLogoutDone)
	switch reason := h[1] &^ flagFinal; {
	case reason == closeSession, reason == closeConnection && be.Uint16(h[20:]) == c.cid:
		return errLogout
	case reason == closeConnection:
		refused[2] = noSuchConnection
	case reason == forRecovery:
		refused[2] = noRecovery
	default:
		return &violation{rejectField, fmt.Sprintf("logout reason %d is unknown", reason)}
	}
	c.respond(h, refused, nil)
	return nil
}

// end takes the session down after readLoop, and closes the connection.
func (c *conn) end(cause error) {
	suspended := errors.Is(cause, errSuspended)
	stopped, logout := suspended || errors.Is(cause, errStopped), errors.Is(cause, errLogout)
	if suspended {
		c.restingSince = clock.Now()
		c.server.setResting(c, true)
		c.finishTasks()
	}
	if v, ok := errors.AsType[*violation](cause); ok {
		c.mu.Lock()
		c.push(rejection(&c.in.h, v.reason))
		c.flush()
		c.mu.Unlock()
	}
	if !stopped && !logout {
		c.close(cause)
	}

	c.mu.Lock()
	c.abortWhere(func(t *task) bool { return !stopped || t.cancel == nil })
	c.flush()
	for len(c.tasks) > 0 || c.functions > 0 {
		c.changed.Wait()
	}
	if c.dataTimer != nil {
		c.dataTimer.Stop()
	}
	c.mu.Unlock()
	if c.unit != nil {
		c.release(logout)
	}

	if logout {
		c.answerLogout()
	}
	if c.flushAll(); suspended {
		c.handOver()
	} else {
		c.linger()
	}
	c.close(cause)
	if c.unit != nil {
		c.account.close()
		c.early.close()
	}
}

// flushAll returns once every reply is sent, or dropped with the connection.
func (c *conn) flushAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.flush(); c.sending; {
		c.changed.Wait()
	}
}

// linger lets the last reply arrive: closing a socket that has unread input
// resets it, and drops what it has not sent.
func (c *conn) linger() {
	const limit = 500 * time.Millisecond
	half, ok := c.socket.(interface{ CloseWrite() error })
	if ok && half.CloseWrite() == nil && c.socket.SetReadDeadline(time.Now().Add(limit)) == nil {
		_, _ = io.Copy(io.Discard, c.socket) // any end will do
	}
}
