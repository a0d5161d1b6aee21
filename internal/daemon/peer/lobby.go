package peer

import (
	"container/list"
	"net"
	"sync"
)

const maxUnauthenticated = 256

// lobby bounds the connections that have not yet proved the key. When it is
// full the oldest goes, so idle strangers cannot keep a real peer out.
type lobby struct {
	mu      sync.Mutex
	waiting list.List
}

// enter returns a function that takes conn out again, and may be called twice.
func (l *lobby) enter(conn net.Conn) (leave func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.waiting.Len() >= maxUnauthenticated {
		l.waiting.Remove(l.waiting.Front()).(net.Conn).Close()
	}
	place := l.waiting.PushBack(conn)
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.waiting.Remove(place)
	}
}
