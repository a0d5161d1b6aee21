package iscsi

import (
	"context"
	"errors"
	"time"
)

// Door is what a unit may also be, to have a say in the sessions that use it.
type Door interface {
	// Enter follows a login that has passed the allow list and CHAP. It fails
	// with ErrDenied or a *Moved; after any other error the initiator tries again.
	// The note stays with the session.
	Enter(ctx context.Context, s Session) (note string, err error)
	// Leave follows each Enter that succeeded, once the session's commands have
	// returned. Done says that the initiator logged out of its own accord, and
	// it gets its answer only afterwards.
	Leave(s Session, done bool)
}

// ErrDenied is the kind of error with which a Door turns an initiator away for good.
var ErrDenied = errors.New("the initiator may not log in")

// Moved is the error with which a Door sends one login to another portal.
type Moved struct{ To Portal }

func (m *Moved) Error() string { return "the login is redirected to " + m.To.Address }

// enter asks the unit's door, if it has one.
func (c *conn) enter(t Target, deadline time.Time) *refusal {
	door, ok := t.Unit.(Door)
	if !ok {
		return nil
	}
	ctx, cancel := context.WithDeadline(c.ctx, deadline)
	defer cancel()
	note, err := door.Enter(ctx, c.describe())
	moved, isMoved := errors.AsType[*Moved](err)
	switch {
	case isMoved:
		return &refusal{status: statusMoved, text: err.Error(), keys: appendPair(nil, "TargetAddress", moved.To.format(c.local))}
	case errors.Is(err, ErrDenied):
		return refusef(statusAuthorization, "%v", err)
	case err != nil:
		return refusef(statusUnavailable, "%v", err)
	}
	c.note.Store(&note)
	return nil
}

// describe is the session as others see it.
func (c *conn) describe() Session {
	s := c.session
	if note := c.note.Load(); note != nil {
		s.Note = *note
	}
	return s
}

// release ends the session's use of its unit. No command of it runs any more.
func (c *conn) release(loggedOut bool) {
	c.unit.Detach(c.session.Nexus)
	if door, ok := c.unit.(Door); ok {
		c.mu.Lock()
		asked := c.asked()
		c.mu.Unlock()
		door.Leave(c.describe(), loggedOut && !asked)
	}
	c.server.leave(c)
}

// logoutTime is how long an initiator is given to follow a request to log out.
const logoutTime = 30 * time.Second

// AskLogout asks the sessions that match to log out, unless it has lately.
func (s *Server) AskLogout(match func(Session) bool) {
	for _, c := range s.allSessions() {
		if match(c.describe()) {
			c.askLogout()
		}
	}
}

// The AsyncEvents of RFC 7143, section 11.9.1.
const requestLogout, dropConnection = 1, 2

func asyncMessage(event byte, parameters ...uint16) *reply {
	r := &reply{h: header{0: opAsync, 1: flagFinal, 36: event}}
	r.h.put(atTaskTag, noTag)
	for i, p := range parameters {
		be.PutUint16(r.h[38+2*i:], p)
	}
	return r
}

func (c *conn) askLogout() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fullFeature && !c.closed && !c.asked() {
		c.askedUntil = time.Now().Add(logoutTime)
		c.push(asyncMessage(requestLogout, 0, 0, uint16(logoutTime/time.Second)))
		c.flush()
	}
}

func (c *conn) asked() bool { return time.Now().Before(c.askedUntil) }

// answerLogout first tells an initiator that was asked to log out that its
// Time2Wait is 0. Linux would wait 2 s before its next login.
func (c *conn) answerLogout() {
	c.mu.Lock()
	if c.asked() {
		c.push(asyncMessage(dropConnection, c.cid, 0, 0))
	}
	c.mu.Unlock()
	c.respond(&c.in.h, c.in.h.answer(opLogoutDone), nil)
}
