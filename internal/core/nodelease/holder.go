package nodelease

import (
	"fmt"
	"time"

	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// State is where a Holder stands.
type State uint8

// The states of a Holder.
const (
	// Registering records a new epoch in the catalog.
	Registering State = iota
	// Asking has an epoch, and waits for its first grant.
	Asking
	// Holding has a grant, and renews it.
	Holding
	// Lapsing waits for the node to drop what it did under the lease.
	Lapsing
	// Disarming waits for the last write. A new epoch would tell the others that it is over.
	Disarming
	// Stopped takes no more leases.
	Stopped
)

func (s State) String() string {
	return [...]string{"registering", "asking", "holding", "lapsing", "disarming", "stopped"}[s]
}

// Op is the kind of an Action.
type Op uint8

// What a Holder asks of its shell.
const (
	// Register commits BeginEpoch. Always answer, with Registered or Failed.
	Register Op = iota
	// Renew asks the leader about Epoch. Answer with Renewed or Failed; after At, no answer counts.
	Renew
	// Publish lets writers see that Epoch is valid until At. Epoch 0 is no lease.
	Publish
	// SetKillTimer has the process killed at At, even if it is stopped.
	SetKillTimer
	// CancelKillTimer undoes SetKillTimer.
	CancelKillTimer
	// Lapse drops what the node did under Epoch. Answer with Dropped.
	Lapse
)

// Action is work for the shell, to be begun in order. An answer repeats Call.
type Action struct {
	Op          Op
	Call, Epoch uint64
	At          time.Duration
}

func (a Action) String() string {
	switch a.Op {
	case Register:
		return fmt.Sprintf("register (call %d)", a.Call)
	case Renew:
		return fmt.Sprintf("renew epoch %d (call %d)", a.Epoch, a.Call)
	case Publish:
		return fmt.Sprintf("publish epoch %d until %v", a.Epoch, a.At)
	case SetKillTimer:
		return fmt.Sprintf("set the kill timer to %v", a.At)
	case CancelKillTimer:
		return "cancel the kill timer"
	}
	return fmt.Sprintf("epoch %d lapsed", a.Epoch)
}

// Holder takes one lease after another for a node.
//
//	Registering --> Asking --> Holding --> Lapsing --> Disarming
//	  ^  ^            |                                    |
//	  |  '--refused---'                                    |
//	  '----------------------------------------------------'
//
// Each event is a method, whose actions are good until the next one is called.
type Holder struct {
	timing Timing
	// alone has a lease without end, and no kill timer.
	alone bool

	state State
	epoch uint64
	grant Grant
	armed int
	// call numbers the latest Register or Renew, made at asked. It is open until answered or given up.
	call  uint64
	open  bool
	asked time.Duration
	// due is when to give up the open call, or to make the next.
	due     time.Duration
	actions []Action
}

// NewHolder returns a Holder that is due for Wake.
func NewHolder(timing Timing, alone bool) *Holder { return &Holder{timing: timing, alone: alone} }

// State returns the current state.
func (h *Holder) State() State { return h.state }

// Grant returns what was last published.
func (h *Holder) Grant() Grant { return h.grant }

// Armed reports whether a write may be under way, with the kill timer set.
func (h *Holder) Armed() bool { return h.armed > 0 }

// Deadline is when to call Wake.
func (h *Holder) Deadline() time.Duration {
	if h.state == Holding {
		return min(h.due, h.grant.Until)
	}
	return h.due
}

// Wake says that time has passed. It may come early or late.
func (h *Holder) Wake(now time.Duration) []Action {
	h.actions = h.actions[:0]
	switch {
	case now < h.Deadline():
	case h.state == Registering:
		h.register()
	case h.state == Holding && !h.grant.Valid(now):
		h.end()
	case h.open:
		h.open, h.due = false, now+h.timing.Retry
	default:
		h.renew(now)
	}
	return h.actions
}

// Changed says that the catalog or the leader has changed, so a refused Register may now succeed.
func (h *Holder) Changed() []Action {
	h.actions = h.actions[:0]
	if h.state == Registering && !h.open {
		h.register()
	}
	return h.actions
}

// Registered answers Register.
func (h *Holder) Registered(now time.Duration, call, epoch uint64) []Action {
	if !h.answers(call) {
		return nil
	}
	h.state, h.epoch = Asking, epoch
	if h.alone {
		h.state, h.due = Holding, Never
		h.publish(Grant{epoch, Never})
	} else {
		h.renew(now)
	}
	return h.actions
}

// Renewed answers Renew with the result of Ledger.Renew.
func (h *Holder) Renewed(now time.Duration, call uint64, left time.Duration) []Action {
	if !h.answers(call) {
		return nil
	}
	// No grant revives a lease that has run out.
	if left <= 0 || h.state == Holding && !h.grant.Valid(now) {
		h.end()
		return h.actions
	}
	h.state, h.due = Holding, now+h.timing.Renew
	// Counting from the question makes a late reply harmless.
	if until := h.asked + left; until > h.grant.Until {
		if h.armed > 0 {
			h.do(Action{Op: SetKillTimer, At: until + h.timing.Grace})
		}
		h.publish(Grant{h.epoch, until})
	}
	return h.actions
}

// Failed answers a Register or Renew that had no result.
func (h *Holder) Failed(now time.Duration, call uint64) []Action {
	switch {
	case !h.answers(call):
	case h.state == Registering:
		h.due = now + h.timing.Renew
	default:
		h.due = now + h.timing.Retry
	}
	return nil
}

// Abandon ends the epoch early, for a node that can no longer honour it.
func (h *Holder) Abandon() []Action {
	h.actions = h.actions[:0]
	if h.state == Asking || h.state == Holding {
		h.end()
	}
	return h.actions
}

// Dropped answers Lapse.
func (h *Holder) Dropped(epoch uint64) []Action {
	h.actions = h.actions[:0]
	if h.state == Lapsing && h.epoch == epoch {
		if h.state = Disarming; h.armed == 0 {
			h.register()
		}
	}
	return h.actions
}

// Arm asks to begin writing under epoch. If ok, call Disarm once when no such write is under way.
func (h *Holder) Arm(now time.Duration, epoch uint64) (actions []Action, ok bool) {
	h.actions = h.actions[:0]
	if sabotage.NoFence {
		return nil, true
	}
	if !h.grant.Valid(now) || h.grant.Epoch != epoch {
		return nil, false
	}
	if h.alone {
		return nil, true
	}
	if h.armed++; h.armed == 1 {
		h.do(Action{Op: SetKillTimer, At: h.grant.Until + h.timing.Grace})
	}
	return h.actions, true
}

// Disarm undoes one Arm. It may bring Deadline forward.
func (h *Holder) Disarm(now time.Duration) []Action {
	h.actions = h.actions[:0]
	if h.alone || sabotage.NoFence {
		return nil
	}
	if h.armed--; h.armed == 0 {
		h.do(Action{Op: CancelKillTimer})
		if h.state == Disarming {
			h.state, h.due = Registering, now
		}
	}
	return h.actions
}

// Stop drops the lease for good, with no Lapse. The kill timer runs on while armed.
func (h *Holder) Stop() []Action {
	h.actions = h.actions[:0]
	h.state, h.open, h.due = Stopped, false, Never
	h.publish(Grant{})
	return h.actions
}

func (h *Holder) do(a Action) { h.actions = append(h.actions, a) }

// answers closes the open call, if that is the one answered.
func (h *Holder) answers(call uint64) bool {
	h.actions = h.actions[:0]
	if !h.open || call != h.call {
		return false
	}
	h.open = false
	return true
}

func (h *Holder) register() {
	h.call++
	h.state, h.open, h.due = Registering, true, Never
	h.do(Action{Op: Register, Call: h.call})
}

func (h *Holder) renew(now time.Duration) {
	h.call++
	h.open, h.asked, h.due = true, now, now+h.timing.Call
	h.do(Action{Op: Renew, Call: h.call, Epoch: h.epoch, At: h.Deadline()})
}

func (h *Holder) publish(g Grant) {
	h.grant = g
	h.do(Action{Op: Publish, Epoch: g.Epoch, At: g.Until})
}

// end leaves the kill timer running.
func (h *Holder) end() {
	if h.state == Asking {
		h.register()
		return
	}
	h.state, h.open, h.due = Lapsing, false, Never
	h.publish(Grant{})
	h.do(Action{Op: Lapse, Epoch: h.epoch})
}
