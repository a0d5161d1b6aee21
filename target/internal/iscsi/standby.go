package iscsi

import (
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/internal/leaf/wake"
)

// threadKeeper is a unit whose reads keep to what wake.Bell asks of a waiter.
type threadKeeper interface{ ReadsKeepThreadFree() }

// standby is a worker that takes over the thread of a connection's reader, where
// any other would wake a second one. It serves one connection at a time.
type standby struct {
	start sync.Once
	bell  *wake.Bell // nil if none could be made
	conn  atomic.Pointer[conn]
}

// passLoneRead gives the standby a session's only command, if that is a read.
// The reader calls it with c.mu held, just before it waits for input.
func (c *conn) passLoneRead() {
	if len(c.tasks) != 1 || len(c.ready) != 1 || c.waking || !c.ready[0].h.has(flagRead) || c.ready[0].h.has(flagWrite) {
		return
	}
	if _, ok := c.unit.(threadKeeper); ok {
		c.waking = c.server.standby.take(c)
	}
}

func (s *standby) take(c *conn) bool {
	s.start.Do(func() {
		if s.bell, _ = wake.NewBell(); s.bell != nil { // without one, the other workers do it all
			go s.loop()
			go func() {
				<-c.server.drained
				s.bell.Close()
			}()
		}
	})
	if s.bell == nil || !s.conn.CompareAndSwap(nil, c) {
		return false
	}
	s.bell.Ring()
	return true
}

func (s *standby) loop() {
	for s.bell.Wait() {
		s.conn.Load().work()
		s.conn.Store(nil)
	}
}
