package iscsi

import (
	"context"
	"errors"
	"maps"
	"net"
	"os"
	"slices"
	"time"

	"go.uber.org/zap"
)

// Suspended is a session at rest, which another process can resume. Closing its
// socket ends it.
type Suspended struct {
	Socket *os.File
	State  []byte
}

// stuckAfter is how long a command may take before its session is not worth the others' wait.
const stuckAfter = time.Second

var errSuspended = errors.New("suspended for the next process")

// Suspend is Shutdown, but keeps the connections of the sessions that come to
// rest before ctx ends.
func (s *Server) Suspend(ctx context.Context) ([]Suspended, error) {
	s.dropStuck(ctx)
	err := s.shutDown(ctx, (*conn).suspend)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.collected = true
	return s.suspended, err
}

// dropStuck closes the sessions whose present commands do not end. The others are served meanwhile.
func (s *Server) dropStuck(ctx context.Context) {
	present := map[*conn][]*task{}
	for _, c := range s.allSessions() {
		c.mu.Lock()
		present[c] = slices.Collect(maps.Values(c.tasks))
		c.mu.Unlock()
	}
	ctx, cancel := context.WithTimeout(ctx, stuckAfter)
	defer cancel()
	for c, tasks := range present {
		if !c.endsInTime(ctx, tasks) {
			c.close(errStopped)
		}
	}
}

func (c *conn) endsInTime(ctx context.Context, tasks []*task) bool {
	defer context.AfterFunc(ctx, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.changed.Broadcast()
	})()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range tasks {
		for !t.ended {
			if ctx.Err() != nil {
				return false
			}
			c.changed.Wait()
		}
	}
	return true
}

// suspend holds the command window where it is, so that the input must pause
// between two PDUs with no data due. The reader stops there.
func (c *conn) suspend() {
	c.mu.Lock()
	_, passable := c.socket.(*net.TCPConn)
	passable = passable && c.fullFeature && c.unit != nil
	c.mu.Unlock()
	if !passable {
		c.stop()
		return
	}
	c.suspending.Store(true)
	_ = c.socket.SetReadDeadline(time.Now()) // fails only if the socket is closed
}

// readSource reads the socket, unless the session can be suspended now.
func (c *conn) readSource(p []byte) (int, error) {
	for {
		if c.suspending.Load() && c.betweenPDUs && !c.dataDue() {
			return 0, errSuspended
		}
		n, err := c.source.Read(p)
		if err == nil || c.roused || !c.suspending.Load() || !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
		c.roused = true
		if err := c.setReadDeadline(time.Time{}); err != nil {
			return 0, err
		}
	}
}

func (c *conn) dataDue() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range c.tasks {
		if size := t.h.transferSize(); t.h.has(flagWrite) && (t.open || t.received < size || t.into == nil && size > 0) {
			return true
		}
	}
	return false
}

func (s *Server) setResting(c *conn, rests bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if rests {
		s.resting[c.session.key()] = c.describe()
	} else {
		delete(s.resting, c.session.key())
	}
}

// finishTasks lets all commands run to their end, unless the connection closes.
func (c *conn) finishTasks() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.tasks) > 0 && !c.closed {
		c.changed.Wait()
	}
}

// handOver gives the connection to Suspend, once all its replies are sent.
func (c *conn) handOver() {
	c.mu.Lock()
	closed, state := c.closed, c.save()
	c.mu.Unlock()
	s := c.server
	s.mu.Lock()
	defer s.mu.Unlock()
	if closed || s.collected {
		return
	}
	socket, err := c.socket.(*net.TCPConn).File()
	if err != nil {
		c.log().Warn("cannot keep the iSCSI session for the next process", zap.Error(err))
		return
	}
	s.suspended = append(s.suspended, Suspended{socket, state})
}
