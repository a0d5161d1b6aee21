package iscsi

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/target/internal/scsi"
)

// serve is the life of a connection, which begin takes to the full feature phase.
func (c *conn) serve(begin func() error) {
	// Pings would drop initiators that cannot answer them, such as iPXE.
	if tcp, ok := c.socket.(*net.TCPConn); ok {
		_ = tcp.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: 15 * time.Second, Interval: 5 * time.Second, Count: 6})
	}
	err := begin()
	if err == nil {
		err = c.readLoop()
	}
	c.end(err)
	c.report()
}

var errRefused = errors.New("login refused")

func (c *conn) login() error {
	deadline := time.Now().Add(c.server.limits.login)
	if err := c.setReadDeadline(deadline); err != nil {
		return err
	}
	l := newLogin(c.server.directory, c.peer.Addr(), rand.Reader)
	for h := &c.in.h; !l.done(); {
		data, err := c.readLoginPDU(l.pdus == 0)
		if err != nil {
			return err
		}
		flags, text, refused := l.step(h, data)
		if refused == nil && l.done() {
			refused = c.establish(l, deadline)
		}

		response := h.answer(opLoginDone)
		copy(response[8:16], h[8:16])
		if response[1] = flags; refused != nil {
			if response[1], text = 0, refused.keys; refused.status == statusMoved {
				response[1] = flags &^ (flagTransit | 3) // open-iscsi reads keys only in the stage that it is in
			}
			be.PutUint16(response[36:], refused.status)
		} else if l.done() {
			be.PutUint16(response[14:], c.tsih)
		}
		c.mu.Lock()
		if l.pdus == 1 {
			c.out.statSN = h.get(atExpStatSN)
		}
		c.expCmdSN = h.get(atCmdSN)
		c.maxCmdSN = c.expCmdSN + commandWindow - 1
		c.push(&reply{h: response, data: text})
		c.mu.Unlock()
		c.flushAll()

		if refused != nil {
			c.reportRefusal(l, refused)
			c.linger()
			return errRefused
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.params, c.fullFeature = l.params, true
	return nil
}

func (c *conn) reportRefusal(l *login, r *refusal) {
	if r.status == statusMoved {
		c.log().Info("iSCSI login redirected", zap.String("reason", r.text))
		return
	}
	c.server.loginFailures.Add(1)
	c.server.log.Warn("iSCSI login refused", zap.String("reason", r.text), zap.String("address", c.session.Address),
		zap.String("initiator", l.initiator), zap.String("target", fmt.Sprintf("%.223s", l.keys["TargetName"])))
}

var errNotLogin = errors.New("the connection does not speak iSCSI, or its login is malformed")

func (c *conn) readLoginPDU(first bool) (data []byte, err error) {
	if err = c.in.next(); err == nil {
		if first && c.in.h.opcode() != opLogin {
			return nil, errNotLogin
		}
		data, err = c.in.newData()
	}
	if _, ok := errors.AsType[*violation](err); ok {
		return nil, fmt.Errorf("%w: %s", errNotLogin, err.Error()) // no Reject before login
	}
	if err != nil && c.stopping.Load() {
		return nil, errStopped
	}
	return data, err
}

// establish makes the session of a finished login.
func (c *conn) establish(l *login, deadline time.Time) *refusal {
	var random [10]byte
	rand.Read(random[:])
	c.tsih, c.cid = max(be.Uint16(random[8:]), 1), be.Uint16(l.first[20:])
	c.session.Initiator = l.initiator
	if l.discovery {
		return nil
	}
	asked := be.Uint16(l.first[14:])
	if asked != 0 {
		c.tsih = asked
	}
	c.session.Target, c.session.proved = l.target.Name, l.target.CHAP.digest()
	c.session.Nexus = scsi.Nexus{Initiator: l.initiator, ISID: [6]byte(l.first[8:]), Port: l.tag, Session: be.Uint64(random[:])}
	if r := c.open(asked != 0, deadline, l.confirm); r != nil {
		return r
	}
	c.server.logins.Add(1)
	c.log().Info("iSCSI session started")
	return nil
}

// open registers the session, and gives it the unit that confirm finds.
func (c *conn) open(named bool, deadline time.Time, confirm func() (Target, *refusal)) *refusal {
	if r := c.server.join(c, named, deadline); r != nil {
		return r
	}
	// Whoever changes a target and then drops its sessions either finds this
	// one, or made the change before this second look.
	for {
		target, r := confirm()
		if r == nil {
			r = c.enter(target, deadline)
		}
		if r != nil {
			c.server.leave(c)
			return r
		}
		if c.attach(target) {
			return nil
		}
		if door, ok := target.Unit.(Door); ok {
			door.Leave(c.describe(), false)
		}
	}
}

// drop closes a session. A login that is under way gets another look instead,
// as if it had come later, so that its initiator hears why it is turned away.
func (c *conn) drop() {
	c.mu.Lock()
	loggingIn := c.unit == nil && !c.session.Resumed
	c.lookAgain = loggingIn
	c.mu.Unlock()
	if !loggingIn {
		c.close(errStopped)
	}
}

// attach gives the session its unit, unless drop has asked for another look.
func (c *conn) attach(target Target) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.lookAgain {
		c.lookAgain = false
		return false
	}
	c.unit, c.tasks = target.Unit, map[uint32]*task{}
	c.metering.attach(c.unit)
	c.own.bytes = make([]byte, ownArenaSize)
	c.account = c.server.taskBudget.open(target.Name, func() { c.server.workers.run(c) })
	c.early = c.server.earlyBudget.open(target.Name, nil)
	return true
}

func (c *conn) log() *zap.Logger {
	s := &c.session
	return c.server.log.WithLazy(zap.String("address", s.Address), zap.String("initiator", s.Initiator), zap.String("target", s.Target))
}

// report logs why the connection ended.
func (c *conn) report() {
	cause := context.Cause(c.ctx)
	_, bad := errors.AsType[*violation](cause)
	for _, fault := range []error{errHeaderDigest, errNotLogin, errEvicted, errNotReading, errNoData, errHalfPDU, os.ErrDeadlineExceeded} {
		bad = bad || errors.Is(cause, fault)
	}
	switch {
	case bad:
		c.server.protocolErrors.Add(1)
		c.log().Warn("iSCSI connection dropped", zap.String("reason", cause.Error()))
	case errors.Is(cause, errNotResumed):
		c.log().Warn("iSCSI session ended", zap.String("reason", cause.Error()))
	case c.unit == nil:
	case errors.Is(cause, io.EOF):
		c.log().Info("iSCSI session ended", zap.String("reason", "closed by the initiator"))
	default:
		c.log().Info("iSCSI session ended", zap.String("reason", cause.Error()))
	}
}
