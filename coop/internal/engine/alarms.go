package engine

import (
	"container/list"
	"sync"
	"time"
)

// alarms share one timer. Nearly all are stopped within microseconds, and to
// start a timer for each would wake a thread each time.
type alarms struct {
	now func() time.Duration

	mu      sync.Mutex
	pending list.List // of alarm
	timer   *time.Timer
	next    time.Duration // when the timer fires, or 0
}

type alarm struct {
	at   time.Duration
	ring func()
}

// set runs ring on a goroutine of its own after a while, unless stop comes first.
func (a *alarms) set(after time.Duration, ring func()) *list.Element {
	at := a.now() + after
	a.mu.Lock()
	defer a.mu.Unlock()
	a.fireBy(at)
	return a.pending.PushBack(alarm{at, ring})
}

func (a *alarms) stop(e *list.Element) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.pending.Remove(e)
}

func (a *alarms) fireBy(at time.Duration) {
	switch {
	case a.next != 0 && a.next <= at:
		return
	case a.timer == nil:
		a.timer = time.AfterFunc(at-a.now(), a.fire)
	default:
		a.timer.Reset(at - a.now())
	}
	a.next = at
}

func (a *alarms) fire() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.next = 0
	now := a.now()
	for e := a.pending.Front(); e != nil; {
		this, due := e, e.Value.(alarm)
		if e = e.Next(); due.at > now {
			a.fireBy(due.at)
			continue
		}
		a.pending.Remove(this)
		go due.ring()
	}
}
