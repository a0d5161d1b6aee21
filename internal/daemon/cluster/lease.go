package cluster

import (
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

const forever = time.Duration(math.MaxInt64)

// ErrNoLease means that this node may not write now.
var ErrNoLease = errors.New("this node holds no lease")

type grant struct {
	epoch uint64
	until time.Duration
}

// lease is this node's right to write, and the kill timer that enforces its end.
type lease struct {
	current atomic.Pointer[grant]
	grace   time.Duration

	mu sync.Mutex
	// timer exists while armed is above zero.
	timer   *killTimer
	armed   int
	onLapse []func()
}

// Lease returns this node's epoch, which is valid while clock.Now() < until. Epoch 0
// means that there is no lease.
func (c *Cluster) Lease() (epoch uint64, until time.Duration) {
	if g := c.lease.current.Load(); g != nil {
		return g.epoch, g.until
	}
	return 0, 0
}

// LeaseHeld reports whether the lease is valid at this instant. It depends on
// no other goroutine having run.
func (c *Cluster) LeaseHeld() bool { return c.lease.current.Load().valid() }

func (g *grant) valid() bool { return g != nil && (g.until == forever || clock.Now() < g.until) }

// OnLapse adds a function to run when a lease lapses, though not at Close. The
// next epoch begins only after it has returned and every Arm is undone.
func (c *Cluster) OnLapse(f func()) {
	c.lease.mu.Lock()
	defer c.lease.mu.Unlock()
	c.lease.onLapse = append(c.lease.onLapse, f)
}

// Arm makes the kernel kill this process shortly after its lease ends, unless
// disarm has been called by then. Hold it while a write may be under way.
func (c *Cluster) Arm() (disarm func(), err error) {
	epoch, _ := c.Lease()
	return c.ArmFor(epoch)
}

// ArmFor is Arm, and fails unless the lease is still that of epoch.
func (c *Cluster) ArmFor(epoch uint64) (disarm func(), err error) {
	l := &c.lease
	l.mu.Lock()
	defer l.mu.Unlock()
	g := l.current.Load()
	if sabotage.NoFence {
		return func() {}, nil
	}
	if !g.valid() || g.epoch != epoch {
		return nil, ErrNoLease
	}
	if g.until == forever {
		return func() {}, nil
	}
	if l.armed == 0 {
		timer, err := newKillTimer()
		if err != nil {
			return nil, err
		}
		if err := timer.set(g.until + l.grace); err != nil {
			timer.delete()
			return nil, err
		}
		l.timer = timer
	}
	l.armed++
	return sync.OnceFunc(func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.armed--; l.armed == 0 {
			l.timer.delete()
		}
	}), nil
}

func (l *lease) isArmed() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.armed > 0
}

// extend begins or lengthens the lease. It reports false if the lease has run
// out, which no grant undoes.
func (l *lease) extend(next grant) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	last := l.current.Load()
	if last == nil {
		l.current.Store(&next)
		return true
	}
	if !last.valid() {
		return false
	}
	if next.until <= last.until {
		return true
	}
	if l.armed > 0 && l.timer.set(next.until+l.grace) != nil {
		return false
	}
	l.current.Store(&next)
	// A pause just before the store may have let others see the lease run out.
	if !last.valid() {
		l.current.Store(last)
		return false
	}
	return true
}

// end drops the lease, leaves the kill timer running, and returns the callbacks.
func (l *lease) end() []func() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.current.Store(nil)
	return l.onLapse
}
