package iscsi

import (
	"slices"
	"sync"
	"time"
)

const (
	// sessionFloor is what a session may hold however little is free.
	sessionFloor = 32 << 10
	// maxOverdrafts is how many requests may exceed the shares at once. They
	// go in turn to sessions that hold nothing, so that a stream of small
	// requests cannot starve a large one.
	maxOverdrafts = 2
	// stallTime is how long a target may give nothing back while others wait.
	stallTime = 250 * time.Millisecond
)

// budget shares a number of bytes among sessions. Shares follow what is free:
// a target may take two thirds of what the others leave, and a session half of
// that. So whoever is stuck always leaves some for the rest.
//
// Many that are stuck would leave too little. So what a stalled target holds is
// set aside, and counts against it alone. The shares shrink as more is set aside,
// so that this grows only as the root of the number of stalled targets.
type budget struct {
	mu   sync.Mutex
	size int
	// used and overdrafts leave out the stalled targets, which hold aside.
	used, overdrafts, aside int
	watching                bool // a look for stalled targets is due
	after                   func(time.Duration, func()) *time.Timer
	targets                 map[string]*targetShare
	waiters                 []*account // oldest first; at most one entry a session
}

type targetShare struct {
	name               string
	used, accounts     int
	overdrawn, stalled bool
	// idle is set by each look for stalled targets, and cleared by a release.
	idle bool
}

// account is one session's part of a budget, guarded by the budget's mutex.
type account struct {
	budget *budget
	target *targetShare
	used   int
	wake   func()    // tells the session that take will now succeed; must not block
	want   int       // not 0 while among the waiters
	ready  allotment // granted to a waiter and not yet taken
}

// allotment is bytes held of a budget. The zero allotment holds nothing.
type allotment struct {
	bytes     int
	overdraft bool
}

func newBudget(size int) *budget {
	return &budget{size: size, after: time.AfterFunc, targets: map[string]*targetShare{}}
}

func (b *budget) open(target string, wake func()) *account {
	b.mu.Lock()
	defer b.mu.Unlock()
	share := b.targets[target]
	if share == nil {
		share = &targetShare{name: target}
		b.targets[target] = share
	}
	share.accounts++
	return &account{budget: b, target: share, wake: wake}
}

func (b *budget) inUse() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.used + b.aside
}

// close ends an account that holds and wants nothing.
func (a *account) close() {
	b := a.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.target.accounts--; a.target.accounts == 0 {
		delete(b.targets, a.target.name)
	}
}

// try takes n bytes if they are within the account's share.
func (a *account) try(n int) (allotment, bool) {
	a.budget.mu.Lock()
	defer a.budget.mu.Unlock()
	if !a.fits(n) {
		return allotment{}, false
	}
	return a.charge(allotment{bytes: n}), true
}

// take takes n bytes or joins the waiters. A waiter asks for the same n again
// after wake, or calls cancel.
func (a *account) take(n int) (l allotment, ok bool) {
	b := a.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.want > 0 {
		return allotment{}, false
	}
	if a.ready.bytes > 0 {
		l, a.ready = a.ready, allotment{}
		return l, true
	}
	if l, ok = a.grant(n); !ok {
		a.want = n
		b.waiters = append(b.waiters, a)
		b.watch()
	}
	return l, ok
}

// watch looks for stalled targets for as long as anybody waits.
func (b *budget) watch() {
	if b.watching || len(b.waiters) == 0 {
		return
	}
	b.watching = true
	b.after(stallTime, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.watching = false
		for _, share := range b.targets {
			b.setStalled(share, share.idle && share.used > 0)
			share.idle = share.used > 0
		}
		b.serveWaiters()
		b.watch()
	})
}

func (b *budget) setStalled(share *targetShare, stalled bool) {
	if share.stalled == stalled {
		return
	}
	sign := -1
	if share.stalled = stalled; stalled {
		sign = 1
	}
	b.used, b.aside = b.used-sign*share.used, b.aside+sign*share.used
	if share.overdrawn {
		b.overdrafts -= sign
	}
}

// cancel withdraws the request of a take that failed, if there is one.
func (a *account) cancel() {
	b := a.budget
	b.mu.Lock()
	if a.want > 0 {
		b.waiters = slices.DeleteFunc(b.waiters, func(w *account) bool { return w == a })
	}
	granted := a.ready
	a.want, a.ready = 0, allotment{}
	b.mu.Unlock()
	a.release(granted)
}

func (a *account) release(l allotment) {
	if l.bytes == 0 {
		return
	}
	b := a.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	b.setStalled(a.target, false)
	a.target.idle = false
	a.used -= l.bytes
	a.target.used -= l.bytes
	b.used -= l.bytes
	if l.overdraft {
		b.overdrafts--
		a.target.overdrawn = false
	}
	b.serveWaiters()
}

func (b *budget) serveWaiters() {
	still := b.waiters[:0]
	for _, w := range b.waiters {
		if granted, ok := w.grant(w.want); ok {
			w.want, w.ready = 0, granted
			w.wake()
		} else {
			still = append(still, w)
		}
	}
	clear(b.waiters[len(still):])
	b.waiters = still
}

func (a *account) fits(n int) bool {
	b := a.budget
	free := b.size/(1+b.aside/(4*b.size+1)) - b.used
	if a.target.stalled {
		free -= a.target.used
	}
	room := (2*free - a.target.used) / 3
	return a.used+n <= max(room, sessionFloor)
}

func (a *account) grant(n int) (allotment, bool) {
	if a.fits(n) {
		return a.charge(allotment{bytes: n}), true
	}
	if a.used > 0 || a.target.overdrawn || a.budget.overdrafts >= maxOverdrafts {
		return allotment{}, false
	}
	if !a.target.stalled {
		a.budget.overdrafts++
	}
	a.target.overdrawn = true
	return a.charge(allotment{bytes: n, overdraft: true}), true
}

func (a *account) charge(l allotment) allotment {
	a.used += l.bytes
	a.target.used += l.bytes
	if a.target.stalled {
		a.budget.aside += l.bytes
	} else {
		a.budget.used += l.bytes
	}
	return l
}
