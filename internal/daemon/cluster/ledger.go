package cluster

import (
	"sync"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
)

// ledger is one leader's record of lease renewals. It starts empty in each
// term: a lease that it has not seen counts as renewed just now, which is no
// earlier than any former leader can have granted.
type ledger struct {
	expiry time.Duration

	mu      sync.Mutex
	entries map[leaseID]ledgerEntry
}

type leaseID struct {
	node  string
	epoch uint64
}

type ledgerEntry struct {
	renewed time.Duration
	// expired is final, though the catalog may not show it yet.
	expired bool
}

func newLedger(expiry time.Duration) *ledger {
	return &ledger{expiry: expiry, entries: map[leaseID]ledgerEntry{}}
}

// renew reports whether a node's lease goes on.
func (l *ledger) renew(node catalog.Node, epoch uint64, now time.Duration) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	id := leaseID{node.Name, epoch}
	entry := l.entries[id]
	if !node.Live || node.Epoch != epoch || entry.expired {
		return false
	}
	l.entries[id] = ledgerEntry{renewed: max(now, entry.renewed)}
	return true
}

// expire returns the live leases that have surely ended by now.
func (l *ledger) expire(state *catalog.State, now time.Duration) (ended []leaseID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for id := range l.entries {
		// An epoch is the revision that began it, so a later one is still news to state.
		if id.epoch <= state.Revision && state.Nodes[id.node].Epoch != id.epoch {
			delete(l.entries, id)
		}
	}
	for _, node := range state.Nodes {
		if !node.Live {
			continue
		}
		id := leaseID{node.Name, node.Epoch}
		entry, seen := l.entries[id]
		if !seen {
			entry.renewed = now
		}
		if entry.expired = entry.expired || now-entry.renewed > l.expiry; entry.expired {
			ended = append(ended, id)
		}
		l.entries[id] = entry
	}
	return ended
}
