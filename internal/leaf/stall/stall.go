// Package stall gives a deadline to calls that the kernel may never return
// from, as on a hung mount.
package stall

import (
	"fmt"
	"time"

	"github.com/cardd/cardd/internal/leaf/fault"
)

var (
	// ErrStalled means that a call was given up. It is also fault.ErrUnreachable.
	ErrStalled = fault.ErrStalled
	// ErrNotStarted is the ErrStalled of a call that never ran, since earlier ones hang.
	ErrNotStarted = fmt.Errorf("%w", ErrStalled)
)

// Call runs work, and gives up on it after limit. If work succeeds later, its
// result goes to late, which may be nil. Calls that name one place, such as a
// directory, take turns, and fail at once while too many of them hang.
func Call[T any](place string, limit time.Duration, work func() (T, error), late func(T)) (T, error) {
	return CallOn("", place, limit, work, late)
}

// CallOn is Call for one file of a place. If that file alone hangs, its calls
// leave the place's turns to the others.
func CallOn[T any](file, place string, limit time.Duration, work func() (T, error), late func(T)) (result T, err error) {
	turns, subject := make(turns, 0, 2), place
	if file != "" {
		subject, err = file, turns.take(key{file, true}, maxHungOnFile)
	}
	if err == nil {
		err = turns.take(key{place, false}, maxCalls)
	}
	if err != nil {
		turns.end(false)
		return result, fmt.Errorf("%s %w", subject, err)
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
		case <-gaveUp:
			if err == nil && late != nil {
				late(value)
			}
			turns.end(false)
		}
	}()
	// Waiting in steps keeps a pause of this process from counting as the place's.
	const steps = 8
	step := time.NewTicker(limit / steps)
	defer step.Stop()
	for range steps {
		select {
		case got := <-done:
			turns.end(true)
			return got.value, got.err
		case <-step.C:
		}
	}
	turns.giveUp()
	close(gaveUp)
	return result, fmt.Errorf("%s %w", subject, ErrStalled)
}

// Do is Call for work without a result.
func Do(place string, limit time.Duration, work func() error) error {
	_, err := Call(place, limit, func() (struct{}, error) { return struct{}{}, work() }, nil)
	return err
}
