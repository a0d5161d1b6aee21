package iscsi

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/cardd/cardd/target/internal/scsi"
)

// Session describes one login to a target.
type Session struct {
	Target, Initiator string
	Address           string // the initiator's
	Nexus             scsi.Nexus
	// Note is what the unit's Door said of it.
	Note string
	// Resumed says that its login was with an earlier process.
	Resumed bool
	// proved is a digest of the CHAP credentials that the login proved, if any.
	proved [sha256.Size]byte
}

// Stats are a Server's gauges and counters.
type Stats struct {
	Connections int // open now, logged in or not
	Sessions    int
	Tasks       int // commands that wait or run
	BufferBytes int // of the memory budget, in use

	Logins, LoginFailures uint64
	// ProtocolErrors counts connections dropped for breaking a rule or a limit.
	ProtocolErrors uint64
	// Resolicited counts writes whose unsolicited data found no memory, and
	// was asked for again.
	Resolicited uint64
}

// sessionKey is what a new login must share with a session to replace it.
type sessionKey struct {
	target, initiator string
	isid              [6]byte
	port              uint16
}

func (s *Session) key() sessionKey {
	return sessionKey{s.Target, s.Initiator, s.Nexus.ISID, s.Nexus.Port}
}

// Server serves the targets of a Directory.
type Server struct {
	directory               Directory
	log                     *zap.Logger
	limits                  limits
	taskBudget, earlyBudget *budget
	arenas                  arenaPool
	workers                 workers
	standby                 standby
	quit                    chan struct{} // closed by Shutdown
	drained                 chan struct{} // closed after that, with the last connection

	logins, loginFailures, protocolErrors, resolicited atomic.Uint64

	mu        sync.Mutex
	stopping  bool
	listeners map[net.Listener]bool
	conns     map[*conn]bool
	visitors  []*conn // without a session, oldest first
	// A session stays here until its commands have returned, so that its
	// successor can wait for that.
	sessions map[sessionKey]*conn
	// resting sessions are suspended, or not yet resumed. Their initiators count on them.
	resting map[sessionKey]Session
	// suspended takes sessions until Suspend has collected them.
	suspended []Suspended
	collected bool
}

// NewServer returns a server that has no listener yet. log may be nil.
func NewServer(d Directory, log *zap.Logger) *Server { return newServer(d, log, defaultLimits) }

func newServer(d Directory, log *zap.Logger, l limits) *Server {
	// A flood of connections must not become a flood of log lines.
	sample := zap.WrapCore(func(core zapcore.Core) zapcore.Core {
		return zapcore.NewSamplerWithOptions(core, time.Second, 20, 0)
	})
	s := &Server{
		directory:   d,
		log:         cmp.Or(log, zap.NewNop()).WithOptions(sample),
		limits:      l,
		taskBudget:  newBudget(l.taskBytes),
		earlyBudget: newBudget(l.earlyBytes),
		quit:        make(chan struct{}),
		drained:     make(chan struct{}),
		listeners:   map[net.Listener]bool{},
		conns:       map[*conn]bool{},
		sessions:    map[sessionKey]*conn{},
		resting:     map[sessionKey]Session{},
	}
	s.workers.next, s.workers.quit = make(chan *conn), s.quit
	return s
}

// Serve accepts connections until l fails, or until Shutdown, when it returns
// nil. It closes l.
func (s *Server) Serve(l net.Listener) error {
	defer l.Close()
	s.mu.Lock()
	s.listeners[l] = true
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.listeners, l)
	}()
	for !s.isStopping() {
		socket, err := l.Accept()
		switch errno, _ := errors.AsType[syscall.Errno](err); {
		case err == nil:
			s.accept(socket)
		case s.isStopping():
		case errno.Temporary(), errno == syscall.ENOBUFS, errno == syscall.ENOMEM:
			s.log.Warn("cannot accept an iSCSI connection", zap.Error(err))
			s.evictVisitor(0)
			time.Sleep(10 * time.Millisecond)
		default:
			return err
		}
	}
	return nil
}

func (s *Server) isStopping() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stopping
}

func (s *Server) accept(socket net.Conn) {
	s.evictVisitor(s.limits.visitors - 1)
	c := newConn(s, socket)
	s.run(c, true, c.login)
}

// run serves a connection in the background.
func (s *Server) run(c *conn, visitor bool, begin func() error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping {
		c.socket.Close()
		return
	}
	if s.conns[c] = true; visitor {
		s.visitors = append(s.visitors, c)
	}
	go func() {
		c.serve(begin)
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.conns, c)
		s.removeVisitor(c)
		if s.stopping && len(s.conns) == 0 {
			close(s.drained)
		}
	}()
}

// evictVisitor closes a visitor if there are more than keep: the oldest from the
// address that has most. A flood thus displaces itself, not honest logins.
func (s *Server) evictVisitor(keep int) {
	s.mu.Lock()
	if len(s.visitors) <= keep {
		s.mu.Unlock()
		return
	}
	counts := map[netip.Addr]int{}
	for _, c := range s.visitors {
		counts[c.peer.Addr()]++
	}
	victim := slices.MaxFunc(s.visitors, func(a, b *conn) int { return counts[a.peer.Addr()] - counts[b.peer.Addr()] })
	s.removeVisitor(victim)
	s.mu.Unlock()
	victim.close(errEvicted)
}

func (s *Server) removeVisitor(c *conn) {
	if i := slices.Index(s.visitors, c); i >= 0 {
		s.visitors = slices.Delete(s.visitors, i, i+1)
	}
}

// join registers c's session. If that replaces one, it first waits until the
// old one's writes can no longer land (RFC 7143, section 6.3.5). resume says
// that the login named a session by its TSIH.
func (s *Server) join(c *conn, resume bool, deadline time.Time) *refusal {
	ctx, cancel := context.WithDeadline(c.ctx, deadline)
	defer cancel()
	for ; ; resume = false {
		old, r := s.tryJoin(c, resume)
		if old == nil {
			return r
		}
		if old.ctx.Err() == nil {
			c.log().Warn("iSCSI login replaces a live session; if this repeats, two hosts share an initiator name",
				zap.String("old_address", old.session.Address))
		}
		old.close(errReplaced)
		select {
		case <-old.left:
		case <-ctx.Done():
			return refusef(statusUnavailable, "commands of the session that this login replaces are still running")
		}
	}
}

// tryJoin registers c, or refuses it, or returns the session in its way.
func (s *Server) tryJoin(c *conn, resume bool) (*conn, *refusal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch old := s.sessions[c.session.key()]; {
	case resume && (old == nil || old.tsih != c.tsih):
		return nil, refusef(statusNoSession, "the login names a session that does not exist")
	case resume && old.cid != c.cid:
		return nil, refusef(statusConnections, "a session has only one connection")
	case old != nil:
		return old, nil
	case len(s.sessions) >= s.limits.sessions:
		return nil, refusef(statusOutOfResources, "the limit of %d sessions is reached", s.limits.sessions)
	}
	s.sessions[c.session.key()] = c
	s.removeVisitor(c)
	return nil, nil
}

func (s *Server) leave(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.sessions, c.session.key())
	close(c.left)
}

// allSessions includes those that are closed but still have commands running.
func (s *Server) allSessions() []*conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := make([]*conn, 0, len(s.sessions))
	for _, c := range s.sessions {
		all = append(all, c)
	}
	return all
}

func (s *Server) sessionsOf(target string) []*conn {
	return slices.DeleteFunc(s.allSessions(), func(c *conn) bool { return c.session.Target != target })
}

// Sessions lists the open sessions, those at rest too, by target, initiator and address.
func (s *Server) Sessions() []Session {
	s.mu.Lock()
	list := slices.Collect(maps.Values(s.resting))
	for key, c := range s.sessions {
		if _, rests := s.resting[key]; !rests && c.ctx.Err() == nil {
			list = append(list, c.describe())
		}
	}
	s.mu.Unlock()
	slices.SortFunc(list, func(a, b Session) int {
		return cmp.Or(cmp.Compare(a.Target, b.Target), cmp.Compare(a.Initiator, b.Initiator), cmp.Compare(a.Address, b.Address))
	})
	return list
}

// Drop closes the sessions that match, and does not wait for their commands.
func (s *Server) Drop(match func(Session) bool) {
	for _, c := range s.allSessions() {
		if match(c.describe()) {
			c.drop()
		}
	}
}

// Shutdown stops reading, answers the running commands and closes everything.
// If ctx ends first, it drops what is left and returns ctx's error.
func (s *Server) Shutdown(ctx context.Context) error { return s.shutDown(ctx, (*conn).stop) }

func (s *Server) shutDown(ctx context.Context, stop func(*conn)) error {
	s.mu.Lock()
	if !s.stopping {
		s.stopping = true
		close(s.quit)
		if len(s.conns) == 0 {
			close(s.drained)
		}
	}
	for l := range s.listeners {
		l.Close()
	}
	conns := slices.Collect(maps.Keys(s.conns))
	s.mu.Unlock()
	for _, c := range conns {
		stop(c)
	}
	if len(conns) == 0 {
		return nil
	}
	select {
	case <-s.drained:
		return nil
	case <-ctx.Done():
		for _, c := range conns {
			c.close(errStopped)
		}
		return ctx.Err()
	}
}

// Stats returns the current figures.
func (s *Server) Stats() Stats {
	stats := Stats{
		BufferBytes:    s.taskBudget.inUse() + s.earlyBudget.inUse(),
		Logins:         s.logins.Load(),
		LoginFailures:  s.loginFailures.Load(),
		ProtocolErrors: s.protocolErrors.Load(),
		Resolicited:    s.resolicited.Load(),
	}
	for _, c := range s.allSessions() {
		c.mu.Lock()
		stats.Tasks += len(c.tasks)
		if !c.closed {
			stats.Sessions++
		}
		c.mu.Unlock()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	stats.Connections = len(s.conns)
	return stats
}
