package ownership

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Edit is a change of the catalog. It may be applied many times before one
// counts, and beside other edits, so one that fails leaves tx as it was.
type Edit interface{ Apply(tx *catalog.Tx) error }

// claim takes a volume that has no owner.
type claim struct{ node, volume, id string }

func (c claim) Apply(tx *catalog.Tx) error {
	if record := tx.Volumes[c.volume]; record.ID == c.id && claimable(tx.State, &record, c.node) {
		record.Assign(tx.Nodes[c.node], record.Term == 0)
		tx.PutOwnership(c.volume, record.Ownership)
	}
	return nil
}

func (c claim) String() string { return "claim " + c.volume }

// tenant is a node that takes a term of a volume to be its own.
type tenant struct {
	node, volume, id string
	term             uint64
}

func (t tenant) find(state *catalog.State) (catalog.Volume, error) {
	record := state.Volumes[t.volume]
	if record.ID != t.id || record.Term != t.term || record.Owner != t.node || !state.Owned(record) {
		return record, fault.ErrNotHere
	}
	return record, nil
}

// amendment changes a volume within a term.
type amendment struct {
	tenant
	change layering.Change
}

func (a amendment) Apply(tx *catalog.Tx) error {
	record, err := a.find(tx.State)
	if err != nil {
		return err
	}
	return a.change.Apply(tx, record)
}

func (a amendment) String() string { return fmt.Sprint(a.change) }

// succession starts the term after one that closed in order.
type succession struct {
	tenant
	Succession
	stamps layering.Stamps
}

func (s succession) Apply(tx *catalog.Tx) error {
	record, err := s.find(tx.State)
	if err == nil && !tx.Nodes[s.To].Live {
		err = fmt.Errorf("node %s is down", s.To)
	}
	if err == nil && s.Rename != nil {
		err = s.Rename.Check(tx.State, record)
	}
	if err == nil && s.Change != nil {
		err = s.Change.Apply(tx, record)
	}
	if err != nil {
		return err
	}
	_ = s.stamps.Apply(tx) // the term is still theirs
	if record.Assign(tx.Nodes[s.To], true); s.Manual {
		record.Pinned = s.Pin
	}
	if tx.PutOwnership(s.volume, record.Ownership); s.Rename != nil {
		return s.Rename.Apply(tx, tx.Volumes[s.volume])
	}
	return nil
}

func (s succession) String() string {
	if s.Change != nil {
		return fmt.Sprintf("term %d to %s, and %v", s.term+1, s.To, s.Change)
	}
	return fmt.Sprintf("term %d to %s", s.term+1, s.To)
}

// renewal starts the term after one that ended as in a crash, on a node that lives.
type renewal struct {
	tenant
	heir        string
	stuck       []string
	flushFailed bool
}

func (r renewal) Apply(tx *catalog.Tx) error {
	record, err := r.find(tx.State)
	if err != nil {
		return err
	}
	noteStuck(tx, &record, r.node, r.stuck)
	record.FlushFailed = record.FlushFailed || tx.Upgraded() && r.flushFailed
	next := tx.Nodes[r.heir]
	if !next.Live {
		next = tx.Nodes[r.node]
	}
	record.Assign(next, false)
	tx.PutOwnership(r.volume, record.Ownership)
	return nil
}

func (r renewal) String() string {
	return fmt.Sprintf("term %d to %s, as after a crash", r.term+1, cmp.Or(r.heir, r.node))
}

// unstuck takes back what a node said of writes that have ended.
type unstuck struct {
	node, volume, id string
	ended            []string
}

func (u unstuck) Apply(tx *catalog.Tx) error {
	if record := tx.Volumes[u.volume]; record.ID == u.id {
		record.Stuck = slices.DeleteFunc(slices.Clone(record.Stuck), func(w catalog.StuckWrites) bool {
			return w.Node == u.node && slices.Contains(u.ended, w.Layer)
		})
		tx.PutOwnership(u.volume, record.Ownership)
	}
	return nil
}

func (u unstuck) String() string { return "no write of " + u.node + " is stuck" }

// noteStuck says on which layers node leaves writes stuck in its kernel. Its
// lock alone is not enough: an NFS server that restarts forgets the lock of a
// host that it cannot reach, and later takes that host's writes.
func noteStuck(tx *catalog.Tx, record *catalog.Volume, node string, layers []string) {
	if !tx.Upgraded() {
		return
	}
	record.Stuck = slices.DeleteFunc(slices.Clone(record.Stuck), func(w catalog.StuckWrites) bool {
		return w.Node == node || tx.Nodes[w.Node].Epoch != w.Epoch
	})
	for _, layer := range layers {
		record.Stuck = append(record.Stuck, catalog.StuckWrites{Node: node, Epoch: tx.Nodes[node].Epoch, Layer: layer})
	}
}

// Reservations is a layering.Change that stores the SCSI unit's persistent state.
type Reservations []byte

// Apply implements layering.Change.
func (r Reservations) Apply(tx *catalog.Tx, record catalog.Volume) error {
	record.Reservations = bytes.Clone(r)
	tx.PutVolume(record)
	return nil
}

// FlushFailureTold says that an initiator hears of a failed flush. It is a
// layering.Change, and once that is made, an Event.
type FlushFailureTold struct{}

// Apply implements layering.Change.
func (FlushFailureTold) Apply(tx *catalog.Tx, record catalog.Volume) error {
	record.FlushFailed = false
	tx.PutOwnership(record.Name, record.Ownership)
	return nil
}
