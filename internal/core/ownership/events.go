package ownership

import (
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
)

// Event is something that has happened to a Machine: one of the types below.
type Event any

type (
	// Tick says that time has passed, or that the Host may answer differently.
	Tick struct{}
	// Done is the outcome of the action that the state waits for. The shell
	// sends exactly one for each.
	Done struct {
		Err error
		// Heir answers FindHeir, and Top answers MakeTop.
		Heir string
		Top  *catalog.Layer
		// Closed answers a Close that succeeded, and Versions SettleCache.
		Closed   *Closed
		Versions []byte
		// FlushFailed says, after Close or Abandon, that a flush failed and no initiator has heard of it.
		FlushFailed bool
	}
	// Looked is the outcome of Reach, AskHeirs, Cut or Record. These run beside
	// the other actions, since the one that is stuck may be among those.
	Looked struct {
		Err  error
		Heir string
	}
	// Offered brings the handover of another node's term.
	Offered struct{ Handover *Handover }
	// Unserved says why this node cannot serve a volume that another owns.
	Unserved struct{ Why error }
	// Hold asks for the state Held, once nothing else needs doing, or at once.
	// Answer says whether it has come. The shell has one Hold at a time.
	Hold struct{ AtOnce bool }
	// Release ends Held.
	Release struct{}
	// EndTerm ends Held with a succession, whose outcome is an Answer.
	EndTerm struct{ Succession }
	// Retire says that the catalog no longer has the volume by this name. If
	// the name comes back, that is for another machine.
	Retire struct{}
	// Stop asks for the state Stopped.
	Stop struct{}
)

// Closed describes layers that were flushed and closed in order.
type Closed struct {
	// Handover has what only the shell knows: the versions and the SCSI state.
	Handover *Handover
	// LocalCommands is the last answer of the Host.
	LocalCommands uint64
	// Stamp, if not nil, describes the top layer at rest.
	Stamp *catalog.Stamp
	// Fingerprint identifies the content of a top layer that is to be sealed,
	// unless Unsealable says why it could not be taken.
	Fingerprint string
	Unsealable  error
}

// Action is something for the shell to do: one of the types below.
type Action any

// These are answered by Done.
type (
	// Commit changes the catalog. Without an error the Host's catalog has the change.
	Commit struct{ Edit Edit }
	// Open locks, checks and opens the layers, but writes nothing.
	Open struct {
		Record *catalog.Volume
		Layers []catalog.Layer
		// FenceKey and FormerKey are those of backend.Options.
		FenceKey, FormerKey uint64
		// From is what the term before left behind. Its Term is 0 if that is nothing.
		From Handover
		// Reclaim also locks the unsettled layer beneath the top.
		Reclaim bool
	}
	// Replay takes over the journal that lies over the open layers. If it fails, it closes them.
	Replay struct{}
	// MakeTop creates an empty layer over a locked one.
	MakeTop struct {
		Over catalog.Layer
		Size int64
	}
	// FindHeir names the first of Nodes that reaches the storage, if any does.
	FindHeir struct{ Nodes []string }
	// Adjust applies the settings, the size and the ended leases that the catalog has.
	Adjust struct{}
	// Probe asks a node whether it could serve the volume.
	Probe struct {
		Node   string
		Manual bool
	}
	// Secure drains the journal and flushes, while commands run. Unless it must
	// be drained Wholly, a journal that would take long is left for the next term.
	Secure struct{ Wholly bool }
	// Muster waits, within Patience, until every volume of the group is ready to close.
	Muster struct{ Patience time.Duration }
	// Join hands Share to the group's coordinator, and waits, within Patience, for its change of the catalog.
	Join struct {
		Share    Share
		Patience time.Duration
	}
	// Close waits for commands, recalls read leases, flushes and closes the
	// layers. They are closed after an error too.
	Close struct {
		// Describe asks for Done.Closed. Without it the open layer's cache is dropped.
		Describe bool
		// Seals leaves the cache for SettleCache, and asks for the fingerprint.
		Seals bool
		// Wholly is as for Secure.
		Wholly bool
		// Change is that of the succession, for which the files may need a last step.
		Change layering.Change
	}
	// Offer sends a handover to the next owner.
	Offer struct {
		Node     string
		Handover Handover
	}
	// SettleCache keeps the closed layer's cache as that of a sealed layer, or else ends its term.
	SettleCache struct{ Sealed bool }
	// Abandon closes the layers without starting another write.
	Abandon struct{}
	// Save keeps a handover over a restart. Stamps, if not nil, goes to the catalog if it can.
	Save struct {
		Handover *Handover
		Stamps   Edit
	}
)

// These are answered by Looked.
type (
	// Reach tries the layers through new handles.
	Reach struct{ Layers []catalog.Layer }
	// AskHeirs is FindHeir.
	AskHeirs struct{ Nodes []string }
	// Cut gives the open layers up, unless a successor could then miss an
	// acknowledged write or be hit by a late one.
	Cut struct{ Why error }
	// Record is Commit.
	Record struct{ Edit Edit }
)

// These have no answer.
type (
	// Serve lets commands in. It must take effect before the next Step.
	Serve struct{}
	// Answer is the outcome of a Hold or an EndTerm.
	Answer struct{ Err error }
	// Halt is the outcome of Stop.
	Halt struct{ Err error }
	// Prompt tells the next owner to fetch the catalog, which is quicker than Raft.
	Prompt struct{ Node string }
	// Remove deletes an empty layer that nothing names.
	Remove struct{ Layer catalog.Layer }
	// DropSessions makes this node's initiators take another path.
	DropSessions struct{}
	// Log is a line for the operator. Fields are keys and values in turn.
	Log struct {
		Level  Level
		Text   string
		Fields []any
	}
)

// Level is how much a Log matters.
type Level int8

// These have the values of zap's levels.
const (
	Debug Level = iota - 1
	Info
	Warn
	Error
)

// Succession says how a term ends. Every planned change, of owner or of layers,
// is one: the layers close in order and the next term opens afresh.
type Succession struct {
	// To is the next owner, which may be this node.
	To string
	// Manual says that an operator moves the volume, and Pin that it then stays.
	Manual, Pin bool
	// Snapshot, if not nil, seals the top layer. Its fingerprint and stamp are filled in.
	Snapshot *layering.Snapshot
	// Group says that a coordinator commits the Snapshot, together with those of other volumes.
	Group bool
	// Rollback, if not nil, replaces the top layer, and Rename the volume's name.
	Rollback *layering.Rollback
	Rename   *layering.Rename
	// Change, if not nil, alters the layers together with the term.
	Change layering.Change
	// Reclaim names an unsettled layer that the next term should lock.
	Reclaim string
}

// newTop is the layer that was made for the succession, if one was.
func (s Succession) newTop() *catalog.Layer {
	switch {
	case s.Snapshot != nil:
		return &s.Snapshot.Top
	case s.Rollback != nil:
		return &s.Rollback.Top
	}
	return nil
}
