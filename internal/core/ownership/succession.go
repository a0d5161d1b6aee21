package ownership

import (
	"errors"
	"fmt"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// cause is why the layers close in order.
type cause uint8

const (
	requested cause = iota // by the holder
	outdated               // the catalog has other layers now
	draining
	following // the I/O arrives at another node
	stopping  // another node is to take it
	keeping   // the node stops, and no other takes it
	deleted
)

// ending is a close in order that is under way.
type ending struct {
	Succession
	cause cause
	// others are tried in turn if To declines.
	others []string
	dwell  time.Duration
	closed *Closed
	// err is the outcome, while the cache is settled.
	err error
}

// whileServing decides what an open volume needs, most urgent first.
func (m *Machine) whileServing(state *catalog.State, record *catalog.Volume, exists bool) {
	lost, trouble := m.host.Trouble()
	epoch, held := m.host.Lease()
	leased := m.readOnly || sabotage.NoFence || held && epoch == m.term.epoch
	ours := m.readOnly || sabotage.NoFence || m.owns(state, record) && record.Term == m.term.number
	switch {
	case lost || !leased || exists && !ours || trouble != nil && (!exists || m.told):
		if trouble != nil && leased && m.Problem(m.now) == nil {
			m.fail(trouble)
		}
		m.do(Abandoning, Abandon{})
	case !exists:
		m.close(deleted) // its file may be a user's, which stays
	case m.told:
		m.closeForStop(state, record)
	case !m.resting() && m.outdated(state, record):
		if m.readOnly {
			m.close(outdated)
		} else {
			m.endTerm(ending{Succession: Succession{To: m.node}, cause: outdated}, nil)
		}
	case m.host.Behind(state, record):
		m.do(Adjusting, Adjust{})
	case !m.readOnly && trouble == nil && m.moveOn(state, record):
	case m.wanted:
		m.wanted = false
		m.do(Held, Answer{})
	}
}

// outdated reports whether the layers must be opened anew to match the catalog.
func (m *Machine) outdated(state *catalog.State, record *catalog.Volume) bool {
	if m.term.matches == state.Revision {
		return false
	}
	if key, _ := FenceKeys(state, m.node); !m.readOnly && key != m.term.fenceKey || !layering.Same(m.term.layers, state.Chain(record.Top)) {
		return true
	}
	m.term.matches = state.Revision
	return false
}

// moveOn starts a move away from a node that drains, or after the volume's I/O.
func (m *Machine) moveOn(state *catalog.State, record *catalog.Volume) (moving bool) {
	if state.Nodes[m.node].Draining && DiskNode(state, record) == "" && !m.resting() {
		if nodes := successors(state, m.node, m.id); len(nodes) > 0 {
			m.endTerm(ending{cause: draining}, nodes)
			return true
		}
	}
	f := &m.term.follower
	node := f.destination(m.now, m.host.LocalCommands())
	if moving = node != "" && m.mayFollow(node); moving {
		m.endTerm(ending{cause: following, dwell: f.nextDwell(m.now)}, []string{node})
	} else if node != "" {
		f.stay(m.now)
	}
	return moving
}

func (m *Machine) mayFollow(node string) bool {
	state := m.host.Catalog()
	record := state.Volumes[m.name]
	return !record.Pinned && DiskNode(state, &record) == "" && !state.Nodes[node].Draining && !m.host.Reshaping()
}

// Forwarded counts a read or write that node has sent here. It reports true if
// that is the volume's first, and should wait for the volume to come to it
// instead; the machine then needs a Tick.
func (m *Machine) Forwarded(now time.Duration, node string) (moveFirst bool) {
	if !m.state.Serves() {
		return false
	}
	f := &m.term.follower
	if f.unused(now, m.host.LocalCommands()) && m.mayFollow(node) {
		f.fetch(node)
		return true
	}
	f.count(node)
	return false
}

func (m *Machine) closeForStop(state *catalog.State, record *catalog.Volume) {
	if CanLeave(state, record, m.node) && m.host.Quorum() {
		m.endTerm(ending{cause: stopping}, successors(state, m.node, m.id))
	} else {
		m.close(keeping)
	}
}

// close ends the term here, and starts no other.
func (m *Machine) close(why cause) {
	m.ending = ending{cause: why}
	m.do(Closing, Close{Describe: why == keeping && !m.readOnly})
}

// endTerm starts a succession: to e.To, or else to the first of nodes that takes the volume.
func (m *Machine) endTerm(e ending, nodes []string) {
	if len(nodes) > 0 {
		e.To, e.others = nodes[0], nodes[1:]
	}
	if e.Manual {
		e.dwell = manualDwell
	}
	if m.ending = e; e.To == m.node {
		m.do(Securing, Secure{Wholly: e.newTop() != nil})
	} else {
		m.do(Probing, Probe{e.To, e.Manual})
	}
}

// goOnEnding takes a succession from one state to the next.
func (m *Machine) goOnEnding(done Done) {
	e := &m.ending
	switch {
	case m.state == Sealing:
		e.closed.Handover.Versions = done.Versions
		m.ended(e.err)
	case done.Err != nil && m.state.Serves():
		m.callOff(done.Err)
	case m.state == Probing:
		// The layers close even if the last flush fails. This one finds that out
		// while the volume can still go on, and leaves little to do while commands wait.
		m.do(Securing, Secure{Wholly: e.newTop() != nil})
	case m.state == Securing && e.Group:
		m.do(Mustering, Muster{MusterPatience})
	case m.state == Securing, m.state == Mustering:
		m.do(Closing, Close{Describe: true, Seals: e.Snapshot != nil, Wholly: e.newTop() != nil, Change: e.Change})
	case m.state == Closing && done.Closed == nil:
		m.ended(done.Err)
	case m.state == Closing:
		m.describe(done.Closed)
	case m.state == Joining:
		m.joined()
	case m.state == Withdrawing:
		m.withdrawn(done.Err)
	case m.state == Offering && done.Err == nil:
		m.commit()
	default:
		m.settleCache(done.Err)
	}
}

// describe completes the handover, and passes it on.
func (m *Machine) describe(closed *Closed) {
	e, h := &m.ending, closed.Handover
	h.Format, h.Term, h.Top = handoverFormat, m.term.number+1, m.term.layers[0].ID
	if h.Tenure = m.term.follower.staying(m.now, closed.LocalCommands); e.dwell > 0 {
		h.Tenure.Dwell = e.dwell
	}
	e.closed, m.inherited, m.reclaim = closed, h, e.Reclaim
	switch {
	case e.cause == keeping:
		m.save()
	case closed.Unsealable != nil:
		m.settleCache(closed.Unsealable)
	case e.Group:
		m.join()
	case e.To == m.node:
		m.commit()
	default:
		offer := Offer{e.To, *h}
		offer.Handover.PortsChanged = e.Manual || h.WatchesPorts
		m.do(Offering, offer)
	}
}

func (m *Machine) commit() {
	e := &m.ending
	edit := succession{tenant: m.tenant(), Succession: e.Succession, stamps: m.stamps()}
	if e.Snapshot != nil {
		edit.Change, edit.stamps.Layers = m.sealing(), nil
	}
	if e.Rollback != nil {
		edit.Change = *e.Rollback
	}
	m.do(Committing, Commit{edit})
}

// sealing is the snapshot of the succession, with what the close has found.
func (m *Machine) sealing() layering.Snapshot {
	snapshot := *m.ending.Snapshot
	snapshot.Fingerprint, snapshot.Stamp = m.ending.closed.Fingerprint, m.ending.closed.Stamp
	return snapshot
}

func (m *Machine) tenant() tenant { return tenant{m.node, m.name, m.id, m.term.number} }

func (m *Machine) stamps() layering.Stamps {
	stamps := layering.Stamps{Volume: m.name, VolumeID: m.id, Term: m.term.number, Top: m.term.layers[0].ID}
	if stamp := m.ending.closed.Stamp; stamp != nil {
		stamps.Layers = map[string]catalog.Stamp{stamps.Top: *stamp}
	}
	return stamps
}

func (m *Machine) settleCache(err error) {
	if m.ending.err = err; m.ending.Snapshot == nil {
		m.ended(err)
	} else {
		m.do(Sealing, SettleCache{Sealed: err == nil})
	}
}

func (m *Machine) save() {
	save := Save{Handover: m.inherited.forRestart()}
	if stamps := m.stamps(); stamps.Layers != nil {
		save.Stamps = stamps
	}
	m.do(Saving, save)
}

// callOff follows a failure while the volume still serves.
func (m *Machine) callOff(err error) {
	e := m.ending
	if m.state == Securing {
		err = fmt.Errorf("flush volume %s: %w", m.name, err)
	}
	switch m.state = Serving; {
	case len(e.others) > 0:
		m.endTerm(e, e.others)
	case e.cause == requested:
		m.answer(err)
	case e.cause == following:
		m.log(Warn, "the volume cannot follow its I/O", "error", err)
		m.term.follower.stay(m.now)
	case e.cause == stopping:
		m.log(Debug, "keeping the volume", "error", err)
		m.close(keeping)
	default:
		m.fail(err)
	}
}

// ended follows the close of the layers, and all that could be done after it.
// After an error the term is renewed.
func (m *Machine) ended(err error) {
	e := &m.ending
	if err != nil && m.state == Closing {
		err = fmt.Errorf("close volume %s: %w", m.name, err)
	}
	m.expected = m.expected || err == nil && e.To == m.node
	if m.state = Idle; err == nil && e.To != "" && e.To != m.node {
		if m.inherited == e.closed.Handover {
			m.inherited = nil
		}
		m.log(Info, "handed the volume over", "to", e.To, "term", m.term.number+1)
		m.emit(Prompt{e.To})
	}
	switch {
	case e.cause == requested:
		m.answer(err)
	case err == nil:
	case e.cause == stopping && e.closed != nil:
		m.inherited = e.closed.Handover
		m.save()
	case (e.cause == stopping || e.cause == keeping) && !m.readOnly:
		m.stop(err)
	case !errors.Is(err, fault.ErrNotHere):
		m.log(Warn, "the volume did not close in order", "error", err)
	}
}

func (m *Machine) answer(err error) {
	if top := m.ending.newTop(); top != nil && err != nil {
		m.removeUnnamed(*top, err)
	}
	m.emit(Answer{err})
}
