package owner

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/core/readlease"
	"github.com/cardd/cardd/internal/core/routing"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/leaf/sabotage"
	"github.com/cardd/cardd/replication"
	"github.com/cardd/cardd/target"
)

// Stack is a volume that is open on this node, for one term if it is writable:
// Unit -> medium -> journal -> Chain.
type Stack struct {
	// Epoch is the node lease under which Term was opened.
	Term, Epoch uint64
	Volume      *Volume
	Layers      []catalog.Layer
	Unit        *target.DiskUnit
	Chain       *layer.Chain
	// Local counts the reads and writes of this node's own initiators.
	Local atomic.Uint64
	gate

	// opening is the action that made it, until it serves.
	opening *ownership.Open
	writer  layer.Writer
	tuning  atomic.Pointer[tuning]
	medium  *medium
	journal *replication.Journal // nil if read-only
	// secured says that Secure has succeeded.
	secured bool
	// coordinator is that of the group snapshot under way.
	coordinator Coordinator

	leasing sync.Mutex
	grants  readlease.Grants
	sending sync.RWMutex
	senders routing.Senders
}

// tuning is the settings that a stack acts on.
type tuning struct {
	cache    coop.Options
	journal  replication.JournalOptions
	prefetch bool
}

// CacheOptions says how a volume's layers are cached.
func CacheOptions(record *catalog.Volume) coop.Options {
	return coop.Options{Policy: record.Settings.Policy, Reliability: record.Settings.Reliability}
}

func (v *Volume) tuningOf(state *catalog.State, record *catalog.Volume) tuning {
	settings := &record.Settings
	// A journal would acknowledge writes that find no space, and hold up the trims behind them.
	writeBack := settings.Write == "back" && !v.k.scarce(state, record) && v.awaitedBy.Load() == 0
	return tuning{
		cache:    CacheOptions(record),
		journal:  replication.JournalOptions{WriteBack: writeBack, FlushToPeers: settings.Flush == "peers", FlushToJournal: settings.Flush == "journal"},
		prefetch: settings.Prefetch != "off",
	}
}

// scarcity spares each volume of a pool the reading of its ledger.
type scarcity struct {
	revision uint64
	pool     string
	scarce   bool
}

func (k *Keeper) scarce(state *catalog.State, record *catalog.Volume) bool {
	pool, last := state.Layers[record.Top].Pool, k.scarcity.Load()
	if last == nil || last.revision != state.Revision || last.pool != pool {
		last = &scarcity{state.Revision, pool, extents.Scarce(state, pool)}
		k.scarcity.Store(last)
	}
	return last.scarce
}

// adjust applies what has changed in the catalog and needs no new term.
func (s *Stack) adjust() {
	state := s.Volume.k.Cluster.State()
	record := state.Volumes[s.Volume.Name]
	if record.ID != s.Volume.Record().ID {
		return
	}
	if t := s.Volume.tuningOf(state, &record); t != *s.tuning.Swap(&t) {
		s.Chain.SetOptions(t.cache)
		s.medium.prefetcher.SetAuto(t.prefetch)
		if s.journal != nil {
			s.journal.SetOptions(t.journal)
		}
	}
	if record.Size > s.Chain.Size() {
		s.Volume.k.Layers.Describe()
		s.Chain.SetSize(record.Size)
		s.Unit.Resized()
	}
	for node, epoch := range s.endedSenders(state) {
		s.AdmitSender(node, epoch)
	}
}

// Leased reports whether the very lease that the stack was opened under is valid now.
func (s *Stack) Leased() bool {
	if s.Volume.ReadOnly || sabotage.NoFence {
		return true
	}
	epoch, held := host{s.Volume}.Lease()
	return held && epoch == s.Epoch
}

// Amend changes the volume in the catalog, provided that the term is still this node's.
func (s *Stack) Amend(change layering.Change) error {
	return <-s.Volume.k.commit(s.Volume.machine.Amend(s.Term, change))
}

// Within runs one short step of a long operation as a command would run.
func (s *Stack) Within(ctx context.Context, step func() error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if !s.Leased() || !s.Enter() {
		return layering.ErrSuperseded
	}
	defer s.Exit()
	return step()
}

// WriteBack describes the journal, if the volume's settings ask for one or it has yet to drain.
func (s *Stack) WriteBack() (status replication.JournalStatus, wanted bool) {
	if s.journal == nil {
		return status, false
	}
	status = s.journal.Status()
	record := s.Volume.Record()
	asked := record.Settings.Write == "back"
	if k := s.Volume.k; asked && k.scarce(k.Cluster.State(), record) {
		status.Active, status.Reason = false, "its pool is nearly full"
	}
	return status, asked || status.DirtyBytes > 0
}

// Journaling reports whether a write to a writable volume would go to the journal now.
func (s *Stack) Journaling() bool { return s.journal.Status().Active }

// Passing counts the errors that another try, here or elsewhere, may not meet.
func (s *Stack) Passing() int64 { return s.medium.passing.Load() }

// Contents is what the volume reads as, with a count of the writes begun and of those not yet ended.
func (s *Stack) Contents() (disk Storage, begun, running int64) {
	return s.medium.Storage, s.medium.changes.Load(), s.medium.writing.Load()
}
