// Package ownership decides what one node does about one volume: when to take
// it over, open it, hand it on or give it up. A Machine takes events and the
// time, and returns actions for a shell to carry out.
//
//	takeover   Idle > Orphaned > Claiming > Idle
//	a term     Idle > Opening > [Outwaiting] > Replaying > Serving
//	handover   Serving > [Probing] > Securing > Closing > [Offering] > Committing > [Sealing] > Idle
//	a group    Serving > Securing > Mustering > Closing > Joining > [Withdrawing] > Sealing > Idle
//	a crash    Serving > Abandoning > Idle > [Renewing > Idle]
//	a lock     Opening > Covering > Idle
//	no storage Opening > Seeking > [Renewing] > Idle
//	a stop     Serving > a handover, or Closing > Saving > Stopped
//
// The files in tests/sim/testdata walk through these.
package ownership

import (
	"errors"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// State is where a Machine stands. In all but Idle, Orphaned, Outwaiting,
// Serving, Held and Stopped it waits for the Done of one action.
type State uint8

const (
	// Idle: closed here, and not this node's to open now.
	Idle State = iota
	// Orphaned: nobody owns it, and other nodes get a moment to claim it first.
	Orphaned
	// Claiming: asking the catalog for the next term.
	Claiming
	// Opening: locking and checking the layers.
	Opening
	// Covering: laying a new top over a layer whose lock a former owner has.
	Covering
	// Seeking: it failed to open here, so other nodes are asked to try.
	Seeking
	// Outwaiting: the read leases of a term that crashed may still run.
	Outwaiting
	// Replaying: taking over the last term's journal.
	Replaying
	// Serving: commands run.
	Serving
	// Adjusting: commands run, while settings or the size change.
	Adjusting
	// Held: commands run, and nothing else happens until the holder says so.
	Held
	// Probing: commands run, while the next owner tries the storage.
	Probing
	// Securing: commands run, while the journal drains.
	Securing
	// Mustering: commands run, while the other volumes of a group snapshot get ready.
	Mustering
	// Closing: commands end, read leases are recalled, and the layers close.
	Closing
	// Offering: the handover is on its way to the next owner.
	Offering
	// Committing: the next term is on its way to the catalog.
	Committing
	// Joining: closed, while the coordinator of a group commits all its snapshots.
	Joining
	// Withdrawing: starting the next term alone, unless the group's change comes first.
	Withdrawing
	// Sealing: the cache learns whether a snapshot has sealed its layer.
	Sealing
	// Abandoning: the term ends as in a crash.
	Abandoning
	// Renewing: starting a term after one that left no handover.
	Renewing
	// Saving: keeping the handover for the next start.
	Saving
	// Stopped: the node is ending.
	Stopped
)

func (s State) String() string {
	return [...]string{"Idle", "Orphaned", "Claiming", "Opening", "Covering", "Seeking", "Outwaiting", "Replaying", "Serving", "Adjusting", "Held",
		"Probing", "Securing", "Mustering", "Closing", "Offering", "Committing", "Joining", "Withdrawing", "Sealing", "Abandoning", "Renewing", "Saving", "Stopped"}[s]
}

// Serves reports whether commands run in the state.
func (s State) Serves() bool { return Serving <= s && s <= Mustering }

// Host answers a Machine's questions from memory, without waiting.
type Host interface {
	Catalog() *catalog.State
	// Lease is the node's epoch, and whether its lease is valid at this instant.
	Lease() (epoch uint64, held bool)
	Quorum() bool
	Stopping() bool
	// Attached reports whether an initiator is logged in to the volume here.
	Attached() bool
	// Reshaping reports whether a long change of the layers is under way.
	Reshaping() bool
	// Stuck reports whether calls to a layer that this node gave up on still run.
	Stuck(layer string) bool
	// Exposed reports whether such a call could harm another owner, since no fence would stop it.
	Exposed(chain []catalog.Layer) bool

	// The rest is asked only while commands run.

	// Trouble is why the open layers do not work now, and lost whether they never will again.
	Trouble() (lost bool, why error)
	// Behind reports whether Adjust has anything to do.
	Behind(*catalog.State, *catalog.Volume) bool
	// LocalCommands counts the reads and writes of this node's own initiators in this term.
	LocalCommands() uint64
}

// Machine is one node's part in the life of one volume. It is not safe for
// concurrent use.
type Machine struct {
	host Host
	node string
	// name, id and readOnly never change: a renamed volume gets a new machine.
	name, id          string
	readOnly, retired bool

	state State
	// until ends Orphaned or Outwaiting; since is when Orphaned or Opening began.
	since, until time.Duration
	claimedAt    time.Duration
	// cover is the new top of Covering, once it is made.
	cover  *catalog.Layer
	term   term
	ending ending
	// spent is the last term opened here, which must never be opened again.
	spent     uint64
	inherited *Handover
	// expected says that the term of inherited is meant for this node, and a stop waits for it until expectedUntil.
	expected      bool
	expectedUntil time.Duration
	// opens counts the times that Serving began.
	opens int
	// reclaim is the unsettled layer whose lock was found free.
	reclaim string
	// wanted says that a Hold waits, and told that the Stop has come.
	wanted, told bool

	problem problem
	medium  medium
	watch   watch

	now     time.Duration
	actions []Action
}

// term is the opening of the volume that is current, or was last.
type term struct {
	// epoch is the node lease under which number was opened.
	number, epoch uint64
	layers        []catalog.Layer
	fenceKey      uint64
	// crashed says that the term before left read leases that cannot be recalled.
	crashed bool
	// matches is the last revision of the catalog that still described the layers.
	matches  uint64
	follower follower
}

// New returns the machine of node for a volume. Saved is what Save stored
// before a restart, or nil.
func New(host Host, node string, volume *catalog.Volume, saved *Handover) *Machine {
	return &Machine{host: host, node: node, name: volume.Name, id: volume.ID, readOnly: volume.ReadOnly, inherited: saved}
}

// State is where the machine stands.
func (m *Machine) State() State { return m.state }

// Bequeath gives up the last handover, for the machine that has the volume under a new name.
func (m *Machine) Bequeath() (h *Handover) {
	h, m.inherited = m.inherited, nil
	return h
}

// Step takes an event. What it returns is valid until the next Step.
func (m *Machine) Step(now time.Duration, event Event) []Action {
	m.now, m.actions = now, m.actions[:0]
	switch e := event.(type) {
	case Done:
		m.finish(e)
	case Looked:
		m.looked(e)
	case Offered:
		if e.Handover.Term >= m.host.Catalog().Volumes[m.name].Term { // or else it is late
			m.inherited, m.expected = e.Handover, !m.host.Stopping() // or else it is declined
		}
	case Unserved:
		m.fail(e.Why)
	case Hold:
		m.wanted = true
	case Release:
		m.state = Serving
	case EndTerm:
		m.endTerm(ending{Succession: e.Succession, cause: requested}, nil)
	case FlushFailureTold:
		m.medium.flushOwed = false
	case Retire:
		m.retired = true
	case Stop:
		m.told, m.expectedUntil = true, now+offerPatience
	}
	state := m.host.Catalog()
	record, exists := m.recordIn(state)
	switch m.state {
	case Idle, Orphaned:
		m.whileClosed(state, &record, exists)
	case Outwaiting:
		if now >= m.until {
			m.do(Replaying, Replay{})
		}
	case Serving:
		m.whileServing(state, &record, exists)
	case Stopped:
		m.refuseHold()
	}
	if hold, _ := event.(Hold); hold.AtOnce {
		m.refuseHold()
	}
	if exists && !m.host.Stopping() {
		m.keepWatch(state, &record)
	}
	return m.actions
}

// Deadline is when the machine next needs a Tick even if nothing changes, or 0.
func (m *Machine) Deadline() (next time.Duration) {
	consider := func(at time.Duration, matters bool) {
		if matters && at > m.now && (next == 0 || at < next) {
			next = at
		}
	}
	consider(m.until, m.state == Orphaned || m.state == Outwaiting)
	consider(m.problem.at+m.problem.pause, m.problem.err != nil)
	consider(m.watch.next, true)
	consider(m.expectedUntil, m.expected)
	consider(m.term.follower.since+followWindow, m.state == Serving && m.term.follower.counting())
	return next
}

// finish takes the outcome of the action that the state waits for.
func (m *Machine) finish(done Done) {
	m.medium.flushOwed = m.medium.flushOwed || done.FlushFailed
	switch m.state {
	case Claiming:
		m.state, m.claimedAt = Orphaned, m.now
	case Opening:
		m.opened(done.Err)
	case Covering:
		m.covering(done)
	case Seeking:
		m.sought(done.Heir)
	case Replaying:
		m.replayed(done.Err)
	case Renewing:
		m.renewed(done.Err)
	case Adjusting:
		m.state = Serving
	case Abandoning:
		m.state = Idle
		m.log(Warn, "stopped serving the volume", "term", m.term.number)
	case Saving:
		m.stop(nil)
	default:
		m.goOnEnding(done)
	}
}

func (m *Machine) do(next State, action Action) {
	m.state = next
	m.emit(action)
}

func (m *Machine) emit(action Action) { m.actions = append(m.actions, action) }

func (m *Machine) log(level Level, text string, fields ...any) { m.emit(Log{level, text, fields}) }

// recordIn finds this volume, and not a later one of the same name.
func (m *Machine) recordIn(state *catalog.State) (catalog.Volume, bool) {
	record := state.Volumes[m.name]
	return record, record.ID == m.id && !m.retired
}

// Amend makes a change to the volume that holds only while term is this node's.
func (m *Machine) Amend(term uint64, change layering.Change) Edit {
	return amendment{tenant{m.node, m.name, m.id, term}, change}
}

func (m *Machine) refuseHold() {
	if m.wanted {
		m.wanted = false
		m.emit(Answer{errors.Join(fault.ErrNotHere, m.Problem(m.now))})
	}
}

func (m *Machine) stop(err error) { m.do(Stopped, Halt{err}) }
