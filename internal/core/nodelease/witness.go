package nodelease

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// Sight is what a node finds of another's lifeline.
type Sight uint8

const (
	// Unknown: the storage failed or hung, and a later look may be at another file or mount.
	Unknown Sight = iota
	// Held and Free are seen through one handle, from one Unknown to the next.
	Held
	Free
)

// Witness watches the lifelines of other nodes, so that as leader it can tell
// that a process is dead before its lease has run out. That takes two signs,
// since either alone can lie:
//
//   - A lock that it saw held a moment ago is free. Having seen it shows that
//     locks reach from there to here. But a server can take a lock from a live client.
//   - The node has stopped renewing, and its host refuses the peer port. But
//     so does a firewall that rejects.
type Witness struct {
	timing Timing
	node   string
	// heldAt is the last sighting of each lifeline, and lookedAt the last look.
	heldAt, lookedAt map[catalog.Lifeline]time.Duration
}

// NewWitness returns one that has seen nothing.
func NewWitness(timing Timing, node string) *Witness {
	return &Witness{timing, node, map[catalog.Lifeline]time.Duration{}, map[catalog.Lifeline]time.Duration{}}
}

// Due lists by name the nodes whose lifelines need a look now. Suspect is
// Ledger.Suspect at the leader, and false elsewhere.
func (w *Witness) Due(now time.Duration, state *catalog.State, suspect func(ID) bool) (due []catalog.Node) {
	listed := map[catalog.Lifeline]bool{}
	for _, node := range state.Nodes {
		if !node.Live || node.Name == w.node || len(node.Lifelines) == 0 {
			continue
		}
		stale := suspect(ID{node.Name, node.Epoch})
		for _, line := range node.Lifelines {
			at, looked := w.lookedAt[line]
			listed[line], stale = true, stale || !looked || now-at >= w.timing.Look
		}
		if stale {
			due = append(due, node)
		}
	}
	unlisted := func(line catalog.Lifeline, _ time.Duration) bool { return !listed[line] }
	maps.DeleteFunc(w.heldAt, unlisted)
	maps.DeleteFunc(w.lookedAt, unlisted)
	slices.SortFunc(due, func(a, b catalog.Node) int { return cmp.Compare(a.Name, b.Name) })
	return due
}

// Watches reports whether a lifeline is still listed, as of the last Due.
func (w *Witness) Watches(line catalog.Lifeline) bool {
	_, watched := w.lookedAt[line]
	return watched
}

// Verdict is what a Witness has to commit, if Lines is not empty.
type Verdict struct {
	ID
	// Lines are free. Unless the process is Dead it has lost them, and should take new ones.
	Lines []catalog.Lifeline
	Dead  bool
}

// Judge takes a sight of each of a node's lifelines, found between began and now.
func (w *Witness) Judge(began, now time.Duration, node catalog.Node, sights []Sight, suspect bool) Verdict {
	id := ID{node.Name, node.Epoch}
	var freed, lost []catalog.Lifeline
	for i, line := range node.Lifelines {
		w.lookedAt[line] = began
		switch at, seen := w.heldAt[line]; {
		case sights[i] == Held:
			w.heldAt[line] = began
		case sights[i] == Unknown:
			if seen {
				// Too old to trust: if it is free later, it is lost and proves no death.
				w.heldAt[line] = min(at, began-w.timing.Trust-1)
			}
		case seen && now-at <= w.timing.Trust:
			freed = append(freed, line)
		case seen:
			lost = append(lost, line)
		}
	}
	switch {
	case suspect && sabotage.NoLifeline:
		return Verdict{id, node.Lifelines, true}
	case suspect && freed != nil && !slices.Contains(sights, Held):
		return Verdict{id, freed, true}
	}
	return Verdict{id, lost, false}
}

// Apply spares a node that has begun another epoch, or has given up one of the lifelines in order.
func (v Verdict) Apply(tx *catalog.Tx) error {
	node := tx.Nodes[v.Node]
	kept := slices.DeleteFunc(slices.Clone(node.Lifelines), func(l catalog.Lifeline) bool { return slices.Contains(v.Lines, l) })
	if !node.Live || node.Epoch != v.Epoch || len(kept)+len(v.Lines) != len(node.Lifelines) {
		return nil
	}
	if node.Lifelines = kept; v.Dead {
		node.Live, node.Dead, node.Lifelines = false, true, v.Lines
	}
	tx.PutNode(node)
	return nil
}
