// Package routing decides until when a command may start, here or at the
// volume's owner, so that a write never lands after its initiator has given up
// on it. Nothing here is safe for concurrent use.
package routing

import (
	"time"

	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

const (
	// StartLimit is how long after the last sign of its initiator a write may start. It must
	// end before an initiator gives up on this path and sends the same write down another.
	StartLimit = 8 * time.Second
	// PongLimit is how long an initiator gets to show that it still waits.
	PongLimit = 2 * time.Second
	// holdLimit is how long a command waits out a fault that may pass. It outlasts
	// a minute without storage, and the return from it.
	holdLimit = 75 * time.Second
	// A held command is tried again after FirstPause, and less often as the fault goes on.
	FirstPause, longestPause = 50 * time.Millisecond, 400 * time.Millisecond
)

// Verdict says what became of a request. Its values are sent between nodes.
type Verdict byte

const (
	// Executed: the result is in the command.
	Executed Verdict = iota
	// Deferred: nothing was done, and it may be tried again.
	Deferred
	// Offline: nothing was done, and the volume needs an operator.
	Offline
	// Unknown: the link to the owner broke, before or after it did the work.
	Unknown
)

// Lease is a node's lease. A read-only volume has one of epoch 0 that never ends.
type Lease nodelease.Grant

// MayStart reports whether an owner with this lease may start a command now, in
// a term that it opened under epoch.
func (l Lease) MayStart(now time.Duration, epoch uint64, deadline time.Duration) bool {
	return l.Epoch == epoch && now < min(l.Until, deadline) || sabotage.NoFence
}

// Command is one that a node holds until the owner, whichever node that is, has executed it.
type Command struct {
	Arrived time.Duration
	// Epoch is the node's lease when it arrived.
	Epoch uint64
	// Repeatable says that executing it twice, or late, does no harm.
	Repeatable bool
	// Seen is the last sign of its initiator, and Pinged whether another can be asked for.
	Seen   time.Duration
	Pinged bool
	// Impatient commands do not wait out a fault.
	Impatient bool
}

// Deadline is when an attempt must have started, and mayWait whether a later
// attempt could get a later one.
func (c *Command) Deadline(now time.Duration, lease Lease) (deadline time.Duration, mayWait bool) {
	deadline, mayWait = now+StartLimit, true
	if !c.Repeatable {
		deadline = c.Seen + StartLimit
		mayWait = now < deadline || c.Pinged && now-c.Arrived < PongLimit
	}
	switch {
	case sabotage.NoFence:
		return deadline, mayWait
	case lease.Epoch != c.Epoch || lease.Until <= now:
		return 0, false
	}
	return min(deadline, lease.Until), mayWait
}

// Retry says whether to make another attempt after one that ended in result, and after what pause.
func (c *Command) Retry(now time.Duration, result Verdict) (pause time.Duration, again bool) {
	waited := now - c.Arrived
	over := result == Executed || result == Unknown || waited > holdLimit || waited > StartLimit && (result == Offline || c.Impatient)
	return min(max(FirstPause, waited/8), longestPause), !over
}
