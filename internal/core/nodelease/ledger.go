package nodelease

import (
	"cmp"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// ID names one lease.
type ID struct {
	Node  string
	Epoch uint64
}

// Ledger is one leader's record of renewals. It starts empty in each Raft
// term: a lease that it has not seen counts as renewed just now, which is no
// earlier than any former leader can have granted.
//
//	unseen --Renew, Expire--> running --silence--> expired
//
// Its methods take the leader's catalog, with all that earlier leaders
// committed, and a time read after that: a lease in the catalog began before it.
type Ledger struct {
	timing  Timing
	endless string
	entries map[ID]entry
}

type entry struct {
	renewed time.Duration
	// expired is final, though the catalog may not show it yet.
	expired bool
}

// NewLedger returns an empty ledger. endless names a node that runs alone, and so never renews.
func NewLedger(timing Timing, endless string) *Ledger {
	return &Ledger{timing: timing, endless: endless, entries: map[ID]entry{}}
}

// ConfirmSince returns the oldest confirmed moment that is worth passing to Renew.
func (l *Ledger) ConfirmSince(now time.Duration) time.Duration { return now - l.timing.Renew/2 }

// Renew returns how long a lease goes on, or zero if it is over. It counts from
// confirmed, a moment at which no later leader can have existed. Without ok,
// this leader cannot tell, and the node should ask again.
func (l *Ledger) Renew(now, confirmed time.Duration, state *catalog.State, id ID) (left time.Duration, ok bool) {
	left = confirmed + l.timing.Lease - now
	if left <= 0 || id.Epoch > state.Revision {
		return 0, false
	}
	node, e := state.Nodes[id.Node], l.entries[id]
	if !node.Live || node.Epoch != id.Epoch || e.expired {
		return 0, true
	}
	l.entries[id] = entry{renewed: max(now, e.renewed)}
	return left, true
}

// Suspect reports whether a node has missed a renewal, and its host has just
// refused the peer port: at refused, which is 0 if the latest call met anything else.
func (l *Ledger) Suspect(now time.Duration, id ID, refused time.Duration) bool {
	e, seen := l.entries[id]
	refuses := refused != 0 && now-refused < l.timing.Renew || sabotage.NoRefusal
	return seen && !e.expired && now-e.renewed > l.timing.Missed && refuses
}

// Expire returns, by name, the live leases that have surely ended, for
// MarkEnded. Call it at first, when the catalog's nodes change, and at Deadline.
func (l *Ledger) Expire(now time.Duration, state *catalog.State) (ended []ID) {
	for id := range l.entries {
		// An epoch is the revision that began it, so a later one is still news to state.
		switch node := state.Nodes[id.Node]; {
		case id.Epoch > state.Revision:
		case node.Epoch != id.Epoch:
			delete(l.entries, id)
		case !node.Leased():
			l.entries[id] = entry{expired: true}
		}
	}
	for _, node := range state.Nodes {
		if !node.Leased() || node.Name == l.endless {
			continue
		}
		id := ID{node.Name, node.Epoch}
		e, seen := l.entries[id]
		if !seen {
			e.renewed = now
		}
		if e.expired = e.expired || now-e.renewed > l.timing.Expiry(); e.expired {
			ended = append(ended, id)
		}
		l.entries[id] = e
	}
	slices.SortFunc(ended, func(a, b ID) int { return cmp.Compare(a.Node, b.Node) })
	return ended
}

// Deadline is when the next running lease expires. To try a failed MarkEnded again is up to the caller.
func (l *Ledger) Deadline() time.Duration {
	next := Never
	for _, e := range l.entries {
		if !e.expired {
			next = min(next, e.renewed+l.timing.Expiry()+1)
		}
	}
	return next
}
