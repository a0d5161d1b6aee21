package cluster

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/leaf/clock"
)

// ErrNoLease means that this node may not write now.
var ErrNoLease = errors.New("this node holds no lease")

// lease runs this node's nodelease.Holder, and keeps the kill timer that it asks for.
type lease struct {
	// current is never nil. It is the holder's grant, for readers that take no lock.
	current atomic.Pointer[nodelease.Grant]
	// due tells holdLeases that the holder's deadline may have come forward.
	due chan struct{}

	mu      sync.Mutex
	holder  *nodelease.Holder
	timer   *killTimer
	onLapse []func()
}

func (l *lease) init(timing nodelease.Timing, alone bool) {
	l.holder, l.due = nodelease.NewHolder(timing, alone), make(chan struct{}, 1)
	l.current.Store(&nodelease.Grant{})
}

// Lease returns this node's epoch, which is valid while clock.Now() < until. Epoch 0
// means that there is no lease.
func (c *Cluster) Lease() (epoch uint64, until time.Duration) {
	g := c.lease.current.Load()
	return g.Epoch, g.Until
}

// LeaseHeld reports whether the lease is valid at this instant. It depends on
// no other goroutine having run.
func (c *Cluster) LeaseHeld() bool {
	g := c.lease.current.Load()
	return g.Until == nodelease.Never || g.Valid(clock.Now())
}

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
	actions, ok := l.holder.Arm(clock.Now(), epoch)
	if !ok {
		return nil, ErrNoLease
	}
	if _, err := l.apply(actions); err != nil {
		_, _ = l.apply(l.holder.Disarm(clock.Now())) // only setting the timer can fail
		return nil, err
	}
	return sync.OnceFunc(func() { l.step(l.holder.Disarm) }), nil
}

func (l *lease) isArmed() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.holder.Armed()
}

// step gives the holder an event, and returns the action that takes time, if there is one.
func (l *lease) step(event func(now time.Duration) []nodelease.Action) (slow []nodelease.Action) {
	l.mu.Lock()
	defer l.mu.Unlock()
	before := l.holder.Deadline()
	slow, err := l.apply(event(clock.Now()))
	if err != nil {
		slow, _ = l.apply(l.holder.Abandon()) // it sets no timer and extends nothing
	}
	if l.holder.Deadline() < before {
		select {
		case l.due <- struct{}{}:
		default:
		}
	}
	return slow
}

// apply performs the actions that must be done before mu is released, and returns the others.
func (l *lease) apply(actions []nodelease.Action) (slow []nodelease.Action, err error) {
	for _, a := range actions {
		switch a.Op {
		case nodelease.Publish:
			last := l.current.Swap(&nodelease.Grant{Epoch: a.Epoch, Until: a.At})
			// A pause just before the swap may have let others see the lease run out.
			if a.Epoch != 0 && a.Epoch == last.Epoch && !last.Valid(clock.Now()) {
				err = ErrNoLease
			}
		case nodelease.SetKillTimer:
			if l.timer == nil {
				l.timer, err = newKillTimer()
			}
			if err == nil {
				err = l.timer.set(a.At)
			}
		case nodelease.CancelKillTimer:
			if l.timer != nil {
				l.timer.delete()
				l.timer = nil
			}
		default:
			slow = append(slow, a)
		}
		if err != nil {
			return nil, err
		}
	}
	return slow, nil
}
