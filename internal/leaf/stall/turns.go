package stall

import (
	"sync"
	"time"
)

// A call that hangs holds a thread. These bound the calls of a place, and the
// hung ones of a file.
const maxCalls, maxHungOnFile = 32, 2

// trialPause is the least time between the calls that try a jammed place. Its
// hung calls may never return, as when a new mount has replaced a dead one.
const trialPause = 5 * time.Second

type key struct {
	name   string
	isFile bool
}

type place struct {
	changed sync.Cond
	// users counts the calls that wait or run, and running those that hold a turn.
	users, running int
	// overdue counts the running calls that were given up. A trial that succeeds
	// writes them off, and begins the next era.
	overdue, era    int
	hungAt, triedAt time.Time
}

var (
	mu     sync.Mutex
	places = map[key]*place{}
)

type turn struct {
	key
	*place
	trial, gaveUp bool
	gaveUpIn      int // the era
}

type turns []turn

// take waits for a turn, and fails if jam calls hang and no trial is due.
func (t *turns) take(k key, jam int) error {
	mu.Lock()
	defer mu.Unlock()
	p := places[k]
	if p == nil {
		p = &place{changed: sync.Cond{L: &mu}}
		places[k] = p
	}
	for p.users++; p.overdue < jam && p.running >= maxCalls; {
		p.changed.Wait()
	}
	trial := p.overdue >= jam
	if trial {
		// Pauses that grow with the hang keep the threads few, however long it lasts.
		if time.Since(p.triedAt) < max(trialPause, time.Since(p.hungAt)/8) {
			p.users--
			return ErrNotStarted
		}
		p.triedAt = time.Now()
	}
	p.running++
	*t = append(*t, turn{key: k, place: p, trial: trial})
	return nil
}

func (t turns) giveUp() {
	mu.Lock()
	defer mu.Unlock()
	for i := range t {
		p := t[i].place
		t[i].gaveUp, t[i].gaveUpIn = true, p.era
		if p.overdue == 0 && p.era == 0 {
			p.hungAt = time.Now()
		}
		p.overdue, p.triedAt = p.overdue+1, time.Now()
		p.changed.Broadcast()
	}
}

func (t turns) end(answered bool) {
	mu.Lock()
	defer mu.Unlock()
	for _, turn := range t {
		p := turn.place
		switch {
		case turn.gaveUp && turn.gaveUpIn != p.era:
		case turn.gaveUp:
			p.running, p.overdue = p.running-1, p.overdue-1
		case turn.trial && answered:
			p.running, p.overdue, p.era = p.running-1-p.overdue, 0, p.era+1
		default:
			p.running--
		}
		if p.users--; p.users == 0 {
			delete(places, turn.key)
		}
		p.changed.Signal()
	}
}
