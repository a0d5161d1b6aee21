package ownership

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	// examinePause lies between two looks at a fault. It takes two that agree to
	// give the storage up, since all nodes may be getting it back just then.
	examinePause = time.Second
	recheckPause = 3 * time.Second
	// maxHeirs is how many nodes are asked whether they reach the storage.
	maxHeirs = 8
)

// ErrOthersReach is the problem of a read-only volume that initiators should use elsewhere.
var ErrOthersReach = errors.New("other nodes reach the volume's storage, and this one does not")

// look is what the watch waits for.
type look uint8

const (
	watching look = iota
	// The open layers fail. Would new handles work here, or elsewhere? They may
	// work here even while the old ones hang, once a dead mount is replaced.
	reachingFirst
	askingOthers
	reachingLast
	// doubting: writes fail though the layers answer, so another node should try.
	doubting
	cutting
	// rechecking: the volume left this node. Does its storage work here again?
	rechecking
	recording
)

// watch gives up the open handles once new ones, here or on another node, would
// do better. While none would, the volume waits: it keeps its cache and its locks.
type watch struct {
	look look
	next time.Duration
	// opened is Machine.opens when the look began.
	opened int
	why    error
	// failing is as last logged, and remedies how many looks in a row have found one.
	failing  bool
	remedies int
	// heir gets the next term, and away is why the volume left, until its storage works here again.
	heir string
	away error
	// cutFor is the heir of the Cut under way.
	cutFor string
}

func (m *Machine) keepWatch(state *catalog.State, record *catalog.Volume) {
	w := &m.watch
	if w.look != watching || m.now < w.next {
		return
	}
	var ended []string
	for _, stuck := range record.Stuck {
		if stuck.Node == m.node && !m.host.Stuck(stuck.Layer) {
			ended = append(ended, stuck.Layer)
		}
	}
	switch {
	case ended != nil && m.host.Quorum():
		m.lookAt(recording, Record{unstuck{m.node, m.name, m.id, ended}})
	case m.state.Serves() && m.examine():
	case !m.state.Serves() && w.away != nil:
		m.lookAt(rechecking, Reach{state.Chain(record.Top)})
	}
}

func (m *Machine) lookAt(next look, action Action) {
	m.watch.look = next
	m.emit(action)
}

// examine starts a look at the open layers, if they need one.
func (m *Machine) examine() bool {
	w := &m.watch
	lost, why := m.host.Trouble()
	m.logHealth(cmp.Or(why, m.Damage(m.now)))
	w.opened, w.why = m.opens, why
	switch doubt := m.medium.takeDoubt(); {
	case why == nil && doubt != nil:
		w.why, w.remedies = doubt, 0
		m.askOthers(doubting)
	case why == nil || lost:
		w.remedies = 0
		return false
	case errors.Is(why, fault.ErrStalled):
		m.askOthers(askingOthers)
	default:
		m.lookAt(reachingFirst, Reach{m.term.layers})
	}
	return true
}

func (m *Machine) askOthers(next look) { m.lookAt(next, AskHeirs{m.possibleHeirs()}) }

func (m *Machine) possibleHeirs() []string {
	layers := m.term.layers
	if slices.ContainsFunc(layers, func(l catalog.Layer) bool { return l.DiskNode != "" }) || m.host.Exposed(layers) {
		return nil
	}
	nodes := successors(m.host.Catalog(), m.node, m.id)
	return nodes[:min(len(nodes), maxHeirs)]
}

func (m *Machine) looked(result Looked) {
	w := &m.watch
	was, found := w.look, result.Err == nil
	w.look, w.next = watching, m.now+examinePause
	switch {
	case was == recording:
	case was == rechecking:
		m.rechecked(result.Err)
	case was == cutting && !found:
		w.heir = ""
	case was == cutting:
		if w.cutFor != "" && w.cutFor != m.node {
			m.noteAway(w.cutFor, w.why)
		}
	case !m.state.Serves() || w.opened != m.opens:
		w.remedies = 0
	case was == doubting:
		m.giveUp(result.Heir)
	case was == reachingFirst && found:
		m.foundRemedy(m.node, 2)
	case was == reachingFirst:
		m.askOthers(askingOthers)
	case was == askingOthers && result.Heir != "":
		m.foundRemedy(result.Heir, 2)
	case was == askingOthers && errors.Is(w.why, fault.ErrStalled):
		m.lookAt(reachingLast, Reach{m.term.layers})
	case was == reachingLast && found:
		m.foundRemedy(m.node, 8)
	default:
		w.remedies = 0
	}
}

// foundRemedy acts once so many looks in a row have found a node whose new handles would work.
func (m *Machine) foundRemedy(node string, needed int) {
	m.watch.remedies++
	if _, trouble := m.host.Trouble(); trouble != nil && m.watch.remedies >= needed {
		m.giveUp(node)
	}
}

// giveUp ends the term as a crash would. The next begins at heir, or else here.
func (m *Machine) giveUp(heir string) {
	// The layers may be seen to be lost before the answer comes, so the heir is named first.
	m.watch.remedies, m.watch.heir, m.watch.cutFor = 0, heir, heir
	m.lookAt(cutting, Cut{m.watch.why})
}

func (m *Machine) noteAway(heir string, why error) {
	if m.watch.away == nil {
		m.log(Warn, "leaving the volume to a node that reaches its storage", "node", heir, "error", why)
	}
	if m.watch.away = why; m.readOnly { // it has no owner to forward to
		m.fail(fmt.Errorf("%w: %w", ErrOthersReach, why))
		m.emit(DropSessions{})
	}
}

func (m *Machine) rechecked(err error) {
	if m.watch.next = m.now + recheckPause; m.watch.away == nil {
		return // it has been opened meanwhile
	}
	if m.watch.away = err; err == nil {
		m.problem = problem{}
		m.log(Info, "this node reaches the volume's storage again")
	}
}

// Away is why the volume left this node, if its storage still fails here.
func (m *Machine) Away() error { return m.watch.away }

func (m *Machine) logHealth(why error) {
	switch {
	case (why != nil) == m.watch.failing:
	case why == nil:
		m.log(Info, "the volume's storage works again")
	default:
		m.log(Error, "the volume's storage fails", "error", why)
	}
	m.watch.failing = why != nil
}
