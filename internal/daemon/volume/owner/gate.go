package owner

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

// Emptied is closed once the gate is shut and the last command has left.
func (g *gate) Emptied() <-chan struct{} { return g.emptied }

// Enter reports whether the gate is open; if so the caller must Exit.
func (g *gate) Enter() bool {
	if g.state.Add(1) > gateShut {
		g.Exit()
		return false
	}
	return true
}

// Exit follows Enter.
func (g *gate) Exit() {
	if g.state.Add(-1) == gateShut {
		g.once.Do(func() { close(g.emptied) })
	}
}

// shut turns newcomers away. It is called once.
func (g *gate) shut() {
	g.state.Add(gateShut + 1)
	g.Exit()
}
