package ownership

import (
	"errors"
	"fmt"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// A group snapshot is the successions of several volumes in one change of the
// catalog, which a coordinator makes once all are closed. A volume opens again
// only in a new term, so if that change succeeds, all were closed at that instant.
// An owner that tires of waiting starts its next term alone, which makes it fail.
const (
	// MusterPatience is how long a volume waits for the others to be ready. It serves meanwhile.
	MusterPatience = 20 * time.Second
	// JoinPatience is how long it then stays closed for them.
	JoinPatience = 2 * time.Second
)

// Share is one closed volume's part in a group snapshot.
type Share struct {
	Node, Volume, VolumeID string
	Term                   uint64
	Snapshot               layering.Snapshot
}

// Group is the Edit that takes every share's snapshot, or none.
type Group struct {
	Shares  []Share
	Created time.Time
}

// Apply implements Edit.
func (g Group) Apply(tx *catalog.Tx) error {
	for _, tx := range []*catalog.Tx{catalog.Begin(tx.State), tx} { // a trial, so that a failure leaves no part
		for _, share := range g.Shares {
			share.Snapshot.Created = g.Created
			edit := succession{tenant: tenant{share.Node, share.Volume, share.VolumeID, share.Term}, Succession: Succession{To: share.Node, Change: share.Snapshot}}
			if err := edit.Apply(tx); errors.Is(err, fault.ErrNotHere) {
				return fault.Errorf(fault.ErrUnavailable, "volume %s could not wait for the others; try again", share.Volume)
			} else if err != nil {
				return fmt.Errorf("volume %s: %w", share.Volume, err)
			}
		}
	}
	return nil
}

func (g Group) String() string { return fmt.Sprintf("snapshot %d volumes", len(g.Shares)) }

var errGroupFailed = fault.Errorf(fault.ErrUnavailable, "the snapshot of its group was not taken in time")

func (m *Machine) join() {
	m.do(Joining, Join{Share{m.node, m.name, m.id, m.term.number, m.sealing()}, JoinPatience})
}

// joined leaves the outcome to the catalog, whatever the coordinator has said.
func (m *Machine) joined() {
	if m.groupTaken() {
		m.settleCache(nil)
	} else {
		m.do(Withdrawing, Commit{succession{tenant: m.tenant(), Succession: Succession{To: m.node}, stamps: m.stamps()}})
	}
}

// withdrawn takes only its own change as proof that the group failed. Otherwise the
// coordinator's may still come, or may have come so long ago that merges have left no trace of it.
func (m *Machine) withdrawn(err error) {
	switch {
	case err == nil:
		m.settleCache(errGroupFailed)
	case m.groupTaken():
		m.settleCache(nil)
	default:
		m.settleCache(fmt.Errorf("%w: %w", fault.ErrUnknownOutcome, err))
	}
}

func (m *Machine) groupTaken() bool {
	return m.host.Catalog().HasFile(m.ending.Snapshot.Top)
}
