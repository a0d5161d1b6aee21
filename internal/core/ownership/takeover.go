package ownership

import (
	"errors"
	"fmt"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/readlease"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

const (
	// claimDelay lets a node that has a use for an ownerless volume take it first.
	claimDelay = 500 * time.Millisecond
	// lockPatience lets a former owner that is closing its file finish.
	lockPatience = time.Second
	// offerPatience is how long a stop waits for a volume that is on its way here.
	offerPatience = time.Second
)

// whileClosed decides what a volume needs that is not open here.
func (m *Machine) whileClosed(state *catalog.State, record *catalog.Volume, exists bool) {
	was := m.state
	m.state = Idle
	switch {
	case m.host.Stopping() && exists && m.expects(state, record):
		// Its commands would wait for this node's next start, so it is taken, and passed on.
		if m.owns(state, record) {
			m.open(state, *record)
			return
		}
	case m.told:
		m.stop(nil)
	case !exists || m.host.Stopping():
	case m.mayClaim(state, record):
		m.awaitClaim(state, record, was == Orphaned)
	case m.resting() || !m.readOnly && !m.owns(state, record):
	case !m.readOnly && record.Term <= m.spent:
		m.renew(state, record)
		return
	default:
		m.open(state, *record)
		return
	}
	m.refuseHold()
}

// expects reports whether a term that is meant for this node has yet to be opened, and has come or still may.
func (m *Machine) expects(state *catalog.State, record *catalog.Volume) bool {
	h := m.inherited
	if !m.expected || h == nil || h.Term <= m.spent {
		return false
	}
	return record.Term == h.Term && m.owns(state, record) || record.Term < h.Term && (!m.told || m.now < m.expectedUntil)
}

// owns reports whether the catalog gives the volume to this node, under the lease that it holds now.
func (m *Machine) owns(state *catalog.State, record *catalog.Volume) bool {
	epoch, held := m.host.Lease()
	return record.Owner == m.node && record.OwnerEpoch == epoch && state.Owned(*record) && (held || sabotage.NoFence)
}

func (m *Machine) mayClaim(state *catalog.State, record *catalog.Volume) bool {
	if !claimable(state, record, m.node) {
		return false
	}
	_, held := m.host.Lease()
	return held
}

func (m *Machine) awaitClaim(state *catalog.State, record *catalog.Volume, waiting bool) {
	if !waiting {
		m.since = m.now
	}
	delay := claimDelay
	switch {
	case m.Problem(m.now) != nil || m.watch.away != nil:
		delay = lastRetry
	case record.Term == 0 || record.Owner == m.node || m.host.Attached():
		delay = 0
	case firstClaimant(state, m.node, m.id) != m.node:
		delay = 4 * claimDelay // so that a dead node's volumes spread over the rest
	}
	if m.state, m.until = Orphaned, max(m.since+delay, m.claimedAt+firstRetry); m.now >= m.until {
		m.do(Claiming, Commit{claim{m.node, m.name, m.id}})
	}
}

func (m *Machine) open(state *catalog.State, record catalog.Volume) {
	open := Open{Record: &record, Layers: state.Chain(record.Top)}
	if open.FenceKey, open.FormerKey = FenceKeys(state, m.node); record.Clean {
		open.FormerKey = 0 // no node of this cluster has left a reservation
	}
	if h := m.inherited; h != nil && h.Term == record.Term {
		open.From = *h
		h.Versions = nil // they serve at most once
	}
	m.expected = false
	open.Reclaim, m.reclaim = len(open.Layers) > 1 && open.Layers[1].ID == m.reclaim, ""
	m.since, m.term = m.now, term{
		number: record.Term, epoch: record.OwnerEpoch, layers: open.Layers, fenceKey: open.FenceKey,
		crashed:  !m.readOnly && !record.Clean && open.From.Term == 0 && len(state.Nodes) > 1,
		follower: follower{tenure: open.From.Tenure},
	}
	m.do(Opening, open)
}

func (m *Machine) opened(err error) {
	if err != nil {
		m.failedToOpen(err)
		return
	}
	// From here on the cache may hold blocks of this term.
	m.spent = m.term.number
	if m.state, m.until = Outwaiting, m.now; m.term.crashed {
		m.until = m.since + readlease.TimeAtOwner
	}
}

func (m *Machine) replayed(err error) {
	if err != nil {
		m.failedToOpen(err)
		return
	}
	m.inherited, m.problem, m.watch.heir, m.watch.away = nil, problem{}, "", nil
	m.opens++
	m.term.follower.begin(m.now)
	m.do(Serving, Serve{})
	m.log(Info, "serving the volume", "term", m.term.number, "layers", len(m.term.layers))
}

func (m *Machine) failedToOpen(err error) {
	state, top := m.host.Catalog(), m.term.layers[0]
	// A node that has always been alone has no former owner but itself.
	if errors.Is(err, fault.ErrHeldByCluster) && state.Upgraded() && m.Problem(m.now) != nil && m.now-m.problem.since >= lockPatience &&
		(len(state.Nodes) > 1 || m.host.Stuck(top.ID)) && len(m.term.layers) < catalog.MaxChain {
		m.cover = nil
		m.do(Covering, MakeTop{top, state.Volumes[m.name].Size})
		return
	}
	m.cannotOpen(err)
}

// covering gives the volume a new top, beneath which a former owner's late
// writes can hide nothing. That owner's lease has run out, or it has cut the layer loose.
func (m *Machine) covering(done Done) {
	locked := m.term.layers[0]
	switch {
	case m.cover == nil && done.Err != nil:
		m.cannotOpen(fmt.Errorf("a former owner still has the lock on %s, and no layer can be made over it: %w", locked.Backend, done.Err))
	case m.cover == nil:
		m.cover = done.Top
		m.emit(Commit{m.Amend(m.term.number, layering.Cover{Top: *done.Top})})
	case done.Err == nil:
		m.state = Idle
		m.log(Warn, "a former owner still has the lock, so writes go to a new layer until it is free", "locked", locked.Backend, "layer", m.cover.Backend)
	default:
		m.removeUnnamed(*m.cover, done.Err)
		m.cannotOpen(done.Err)
	}
}

// removeUnnamed takes back a new top, if the change that would have named it has surely failed.
func (m *Machine) removeUnnamed(top catalog.Layer, err error) {
	if !m.host.Catalog().HasFile(top) && !errors.Is(err, fault.ErrUnknownOutcome) {
		m.emit(Remove{top})
	}
}

func (m *Machine) cannotOpen(err error) {
	m.state = Idle
	m.fail(err)
	m.refuseHold() // the next attempt may follow without a rest
	if errors.Is(err, fault.ErrFenced) || errors.Is(err, journal.ErrLost) || errors.Is(err, journal.ErrLoading) {
		return // the same on every node
	}
	m.medium.lastOpen, m.medium.openedAt = err, m.now
	if nodes := m.possibleHeirs(); len(nodes) > 0 {
		m.do(Seeking, FindHeir{nodes})
	}
}

func (m *Machine) sought(heir string) {
	if m.state = Idle; heir == "" {
		return
	}
	m.noteAway(heir, m.medium.lastOpen)
	state := m.host.Catalog()
	if record, exists := m.recordIn(state); exists && !m.readOnly && record.Term == m.term.number {
		m.watch.heir = heir
		m.renew(state, &record)
	}
}

// renew starts a new term after one that ended here with no handover: at the
// heir, if there is one.
func (m *Machine) renew(state *catalog.State, record *catalog.Volume) {
	chain := state.Chain(record.Top)
	edit := renewal{tenant: tenant{m.node, m.name, m.id, record.Term}, heir: m.watch.heir, stuck: m.stuckIn(chain), flushFailed: m.medium.flushOwed}
	if m.watch.heir = ""; m.host.Exposed(chain) {
		edit.heir = ""
	}
	m.do(Renewing, Commit{edit})
}

func (m *Machine) renewed(err error) {
	switch m.state = Idle; {
	case err == nil && m.host.Catalog().Upgraded():
		m.medium.flushOwed = false
	case err != nil && !errors.Is(err, fault.ErrNotHere):
		m.fail(err)
	}
}

func (m *Machine) stuckIn(chain []catalog.Layer) (layers []string) {
	for _, l := range chain {
		if m.host.Stuck(l.ID) {
			layers = append(layers, l.ID)
		}
	}
	return layers
}
