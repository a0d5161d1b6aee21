package volume

import (
	"sync"
	"sync/atomic"
)

const gateShut = 1 << 40

// gate counts the commands inside a stack, so that it can be closed behind them.
type gate struct {
	state   atomic.Int64
	once    sync.Once
	emptied chan struct{}
}

func newGate() *gate { return &gate{emptied: make(chan struct{})} }

// enter reports whether the gate is open; if so the caller must exit.
func (g *gate) enter() bool {
	if g.state.Add(1) > gateShut {
		g.exit()
		return false
	}
	return true
}

func (g *gate) exit() {
	if g.state.Add(-1) == gateShut {
		g.once.Do(func() { close(g.emptied) })
	}
}

// shut turns newcomers away. It is called once.
func (g *gate) shut() {
	g.state.Add(gateShut + 1)
	g.exit()
}

// signal wakes all who wait for the next change of something.
type signal struct {
	mu   sync.Mutex
	next chan struct{}
}

func (s *signal) wait() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next == nil {
		s.next = make(chan struct{})
	}
	return s.next
}

func (s *signal) fire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next != nil {
		close(s.next)
		s.next = nil
	}
}
