// Package target is an iSCSI target (RFC 7143) for any backend.Disk.
//
// NewDiskUnit makes a disk a SCSI Unit, a Target gives a Unit a name and says
// who may log in, and a Server serves the Targets of a Directory. To route or
// throttle commands, wrap the Unit; to change targets while serving, write a
// Directory.
package target

import (
	"context"
	"net"

	"go.uber.org/zap"

	"github.com/cardd/cardd/target/internal/iscsi"
)

type (
	// Target is a Name (an IQN), the Unit at its LUN 0, and who may log in:
	// Allow, CHAP and MutualCHAP. With neither Allow nor CHAP, only loopback may.
	Target = iscsi.Target
	// Credentials are a CHAP User and Secret.
	Credentials = iscsi.Credentials
	// Portal is an Address and portal group Tag that discovery reports.
	Portal = iscsi.Portal
	// Directory says what a Server serves. It is asked at each login and
	// discovery; a session keeps the Unit that it logged in to.
	Directory = iscsi.Directory
	// Session describes one login to a Target.
	Session = iscsi.Session
	// Door is what a Unit may also be, to refuse or redirect logins, and to hear of their end.
	Door = iscsi.Door
	// Moved is the error with which a Door sends one login To another Portal.
	Moved = iscsi.Moved
	// Suspended is a session at rest: its Socket, and its State.
	Suspended = iscsi.Suspended
	// Stats are a Server's gauges and counters.
	Stats = iscsi.Stats
)

// ErrNoTarget is what Directory.Lookup returns for a name that it does not
// have. Initiators give up on it, and try again after any other error.
var ErrNoTarget = iscsi.ErrNoTarget

// ErrDenied is the kind of error with which a Door turns an initiator away for good.
var ErrDenied = iscsi.ErrDenied

// Static returns a Directory of fixed targets at one portal, with tag 1.
func Static(targets ...Target) Directory { return iscsi.Static(targets) }

// Server serves targets to initiators. Its methods are safe for concurrent use.
type Server struct{ inner *iscsi.Server }

// NewServer returns a server for the targets of d. log may be nil.
func NewServer(d Directory, log *zap.Logger) *Server { return &Server{iscsi.NewServer(d, log)} }

// Serve accepts connections until l fails, or until Shutdown, when it returns
// nil. It closes l. A server may have several listeners.
func (s *Server) Serve(l net.Listener) error { return s.inner.Serve(l) }

// Sessions lists the open sessions, those at rest too, without those for discovery.
func (s *Server) Sessions() []Session { return s.inner.Sessions() }

// Drop closes the sessions that match. Once it returns, the context of each
// command that they had started has ended, and they start no other. It does not
// wait for those commands. A login that is under way is judged again.
func (s *Server) Drop(match func(Session) bool) { s.inner.Drop(match) }

// AskLogout asks the sessions that match to log out, at most once in 30 s.
// Initiators then log in again, where they first did. One that does not keeps its session.
func (s *Server) AskLogout(match func(Session) bool) { s.inner.AskLogout(match) }

// Shutdown stops reading, answers the commands that are running, and closes all
// listeners and connections. If it returns nil, no Unit is in use any more. If
// ctx ends first, it drops what is left and returns ctx's error.
func (s *Server) Shutdown(ctx context.Context) error { return s.inner.Shutdown(ctx) }

// Suspend is Shutdown, but returns the sessions that come to rest before ctx
// ends, with their connections open. The caller closes each Socket.
func (s *Server) Suspend(ctx context.Context) ([]Suspended, error) { return s.inner.Suspend(ctx) }

// Resume goes on with a session that a Server on this host suspended, in this
// process or another, if its login still passes within 5 s of that. It does not
// wait for the outcome, and closes x.Socket.
func (s *Server) Resume(x Suspended) error { return s.inner.Resume(x) }

// Stats returns the current figures.
func (s *Server) Stats() Stats { return s.inner.Stats() }
