// Package stall gives a deadline to calls that the kernel may never return
// from, as on a hung mount.
package stall

import (
	"fmt"
	"sync"
	"time"

	"github.com/cardd/cardd/backend"
)

// maxCalls bounds the threads that one place can hold.
const maxCalls = 32

// ErrStalled means that a call was given up. It is also backend.ErrUnavailable.
var ErrStalled error = stalled{}

type stalled struct{}

func (stalled) Error() string        { return "does not answer" }
func (stalled) Is(target error) bool { return target == backend.ErrUnavailable }

type place struct {
	changed sync.Cond
	// users counts the calls that wait or run; overdue those given up that still run.
	users, running, overdue int
}

var (
	mu     sync.Mutex
	places = map[string]*place{}
)

// Call runs work, and gives up on it after limit. If work succeeds later, its
// result goes to late, which may be nil. Calls that name one place, such as a
// directory, take turns, and fail at once while too many of them hang.
func Call[T any](name string, limit time.Duration, work func() (T, error), late func(T)) (result T, err error) {
	p := enter(name)
	if p == nil {
		return result, fmt.Errorf("%s %w", name, ErrStalled)
	}
	type outcome struct {
		value T
		err   error
	}
	done, gaveUp := make(chan outcome), make(chan struct{})
	go func() {
		value, err := work()
		select {
		case done <- outcome{value, err}:
			p.leave(name, 0)
		case <-gaveUp:
			if err == nil && late != nil {
				late(value)
			}
			p.leave(name, 1)
		}
	}()
	// Waiting in steps keeps a pause of this process from counting as the place's.
	const steps = 8
	step := time.NewTicker(limit / steps)
	defer step.Stop()
	for range steps {
		select {
		case got := <-done:
			return got.value, got.err
		case <-step.C:
		}
	}
	mu.Lock()
	p.overdue++
	p.changed.Broadcast()
	mu.Unlock()
	close(gaveUp)
	return result, fmt.Errorf("%s %w", name, ErrStalled)
}

// Do is Call for work without a result.
func Do(name string, limit time.Duration, work func() error) error {
	_, err := Call(name, limit, func() (struct{}, error) { return struct{}{}, work() }, nil)
	return err
}

// enter waits for a turn, and returns nil if every turn is held by a hung call.
func enter(name string) *place {
	mu.Lock()
	defer mu.Unlock()
	p := places[name]
	if p == nil {
		p = &place{changed: sync.Cond{L: &mu}}
		places[name] = p
	}
	for p.users++; p.running == maxCalls; p.changed.Wait() {
		if p.overdue == maxCalls {
			p.users--
			return nil
		}
	}
	p.running++
	return p
}

func (p *place) leave(name string, overdue int) {
	mu.Lock()
	defer mu.Unlock()
	p.running, p.overdue = p.running-1, p.overdue-overdue
	if p.users--; p.users == 0 {
		delete(places, name)
	}
	p.changed.Signal()
}
