package layer

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/description"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// outsidePatience is how long a hung pool delays a volume that writes outside it.
const outsidePatience = time.Second

// describer keeps this node's copy of the pool's description current, in one round at a time.
type describer struct {
	// sync makes the catalog include every change that has been made.
	sync func(context.Context) error
	// known is nil until the pool has been read.
	known atomic.Pointer[survey]

	mu      sync.Mutex
	running *round
	last    *round
}

// survey is what the pool described before this process wrote to it.
type survey struct {
	pool       string
	at         time.Time
	generation uint64
	heritage   description.Heritage
	// damaged counts copies, and none says that there was no sound one.
	damaged int
	none    bool
	// written says that this node's copy has had all this.
	written bool
}

// round is one attempt to describe a state. Its err is set when done is closed.
type round struct {
	pool    string
	edition uint64
	began   time.Time
	done    chan struct{}
	err     error
}

// DescribeWith makes the store keep the pool's description. Sync returns once
// the catalog has every change that has been made.
func (s *Store) DescribeWith(sync func(context.Context) error) { s.describer.sync = sync }

// poolKey changes when another pool may have taken the place of this node's.
func (s *Store) poolKey(state *catalog.State) string { return s.Dir.Path() + state.PoolsDigest() }

// Describe returns once the pool describes the catalog as it is now, or cannot
// be made to. That holds up nothing else, and becomes one of the Faults.
func (s *Store) Describe() { _ = s.describe(pool.Patience) }

func (s *Store) describe(patience time.Duration) error {
	d, state := &s.describer, s.state()
	if d.sync == nil || state.ClusterID == "" {
		return nil
	}
	key := s.poolKey(state)
	covers := func(r *round) bool { return r != nil && r.pool == key && r.edition >= state.Edition.Number }
	for fresh := false; ; fresh = true {
		d.mu.Lock()
		if covers(d.last) && d.last.err == nil {
			d.mu.Unlock()
			return nil
		}
		if d.running == nil {
			d.running, fresh = s.beginRound(), true
		}
		r := d.running
		d.mu.Unlock()
		if errors.Is(s.Dir.Fault(), stall.ErrStalled) {
			return s.Dir.Fault()
		}
		select {
		case <-r.done:
		case <-time.After(patience - time.Since(r.began)):
			return fmt.Errorf("the pool %w", stall.ErrStalled)
		}
		if fresh || covers(r) {
			return r.err
		}
	}
}

func (s *Store) beginRound() *round {
	d, state := &s.describer, s.state()
	r := &round{pool: s.poolKey(state), edition: state.Edition.Number, began: time.Now(), done: make(chan struct{})}
	trusted := d.last != nil && d.last.pool == r.pool && d.last.err == nil
	go func() {
		r.err = s.writeDescription(trusted)
		d.mu.Lock()
		d.running, d.last = nil, r
		d.mu.Unlock()
		close(r.done)
	}()
	return r
}

// writeDescription reads the pool first, unless the last round wrote to it: what
// could not be written may not have been mounted.
func (s *Store) writeDescription(trusted bool) error {
	d := &s.describer
	if !trusted {
		if err := s.surveyPool(); err != nil {
			return err
		}
	}
	state, known := s.state(), *d.known.Load()
	if !state.Upgraded() {
		return errNotUpgraded
	}
	// Far cheaper than to encode in vain.
	if !trusted {
		if _, err := s.Dir.CheckNow(); err != nil {
			return err
		}
	}
	known.heritage = known.heritage.Left(state)
	stored, err := description.Description{Own: description.Of(state, known.generation), Heritage: known.heritage}.Encode()
	if err == nil {
		err = s.Pool.Describe(stored)
	}
	known.written = known.written || err == nil
	d.known.Store(&known)
	return err
}

var errNotUpgraded = errors.New("older nodes are still in the cluster")

func (s *Store) surveyPool() error {
	d := &s.describer
	found := survey{pool: s.Dir.Path()}
	copies, err := s.Pool.Descriptions()
	if err != nil {
		return err
	}
	newest, damaged, err := description.Newest(copies)
	if err != nil {
		return err
	}
	// Only a current catalog can tell that another node has not merely been quicker.
	if newest != nil && newest.Own.Cluster == s.state().ClusterID && !newest.OfHistory(s.state()) {
		ctx, cancel := context.WithTimeout(context.Background(), pool.Patience)
		defer cancel()
		if err := d.sync(ctx); err != nil {
			return err
		}
	}
	found.generation, found.heritage = description.Inherit(s.state(), newest)
	found.at, found.damaged, found.none = time.Now(), damaged, newest == nil
	// The pool may have lost this node's copy, or be out of sight for now.
	if last := d.known.Load(); last != nil && last.written && last.pool == found.pool && last.generation >= found.generation && (found.none || newest.OfHistory(s.state())) {
		found.generation, found.heritage, found.written = last.generation, last.heritage, true
	}
	d.known.Store(&found)
	return nil
}

// heritage is what the pool was last seen to describe and the catalog lacks. It does no I/O.
func (s *Store) heritage() description.Heritage {
	if known := s.describer.known.Load(); known != nil {
		return known.heritage
	}
	return nil
}

// Heritage lists what the pool describes and the catalog lacks, and counts the
// damaged copies of the description. It fails if there is no sound one.
func (s *Store) Heritage() (h description.Heritage, damaged int, err error) {
	began := time.Now()
	unread := func() bool {
		known := s.describer.known.Load()
		return err != nil && (known == nil || known.at.Before(began))
	}
	if err = s.describe(pool.Patience); unread() { // that round may have begun before this call
		err = s.describe(pool.Patience)
	}
	known := s.describer.known.Load()
	switch {
	case unread():
		return nil, 0, err
	case known == nil:
		return nil, 0, api.Errorf(api.ErrUnavailable, "the cluster has not formed yet")
	case known.none && known.damaged > 0:
		return nil, 0, api.Errorf(api.ErrConflict, "%w, in every copy; docs/identity.md says how to get volumes back without it", description.ErrDamaged)
	case known.none && err != nil:
		return nil, 0, api.Errorf(api.ErrNotFound, "the pool has no description of its volumes, and %w", err)
	}
	return known.heritage.Left(s.state()), known.damaged, nil
}

// Admit comes before a term opens a volume's layers. It puts them into the pool's
// description, and refuses them if that has newer ones.
func (s *Store) Admit(volume catalog.Volume, top catalog.Layer) error {
	patience := pool.Patience
	if top.Pool == "" && s.Dir.Path() != "" { // there its claim speaks for it
		patience = outsidePatience
	}
	// A failure to write is a fault, but no reason to keep a volume from its data.
	err := s.describe(patience)
	if slow := errors.Is(err, backend.ErrUnavailable) || errors.Is(err, api.ErrUnavailable); slow && top.Pool != "" && s.describer.known.Load() == nil {
		return fmt.Errorf("cannot read the pool's description yet: %w", err)
	}
	// A device has no claims, so only the description keeps an adoption from the layer beneath.
	if err != nil && s.Pool.Device != nil && extents.OnDevice(top.Backend) && !s.described(top) {
		return api.Errorf(backend.ErrUnavailable, "the pool's description must have the new layer %s first: %s", top.Name, err.Error())
	}
	if newest, outdated := s.heritage().Outdates(s.state(), volume); outdated {
		return api.Errorf(ErrClaimed, "the catalog has only old layers of volume %s, whose newer data is in %s, as after a restore of data_dir; "+
			"bring it up to date with `cardd pool adopt`", volume.Name, newest.Backend)
	}
	return nil
}

// CheckUnawaited fails if a declared volume must wait for an adoption: one that has
// begun, or with invented, any, since it would get a new, empty layer in the pool.
func (s *Store) CheckUnawaited(name string, invented bool) error {
	state := s.state()
	if !invented && len(state.Former()) == 0 {
		return nil
	}
	patience := outsidePatience
	if invented { // it needs the pool anyway, and a first attachment takes a while
		patience = pool.Patience
	}
	if err := s.glance(patience); err != nil && invented {
		return api.Errorf(api.ErrUnavailable, "cannot tell whether the pool has it already: %w", err)
	}
	if described, begun := s.heritage().Awaits(state, name); begun || described && invented {
		return api.Errorf(api.ErrUnavailable, "the pool describes it, and the catalog lacks it; get it back with `cardd pool adopt`")
	}
	return nil
}

// glance has the pool read once, if it answers. Tending does it again.
func (s *Store) glance(patience time.Duration) error {
	if s.describer.known.Load() != nil {
		return nil
	}
	err := s.describe(patience)
	if s.describer.known.Load() != nil || errors.Is(err, pool.ErrNone) {
		return nil
	}
	return err
}

// checkUncovered is for a layer without a claim, such as a device beside a pool
// that keeps none. It fails if the description knows it as a volume's old data.
func (s *Store) checkUncovered(record catalog.Layer) error {
	// A directory that is away has never held up a layer outside it.
	if err := s.glance(outsidePatience); err != nil && s.Dir.Path() == "" && len(s.state().Pools()) == 0 {
		return api.Errorf(api.ErrUnavailable, "cannot tell whether the pool has newer data than %s: %w", record.Backend, err)
	}
	volume, top, covered := s.heritage().Covers(s.state(), func(l catalog.Layer) bool { return l.SameFile(record) || SameDevice(l, record) })
	if !covered {
		return nil
	}
	return api.Errorf(ErrCovered, "%s holds only old data of volume %s, whose newer data is in %s; get the volume back with `cardd pool adopt`", record.Backend, volume.Name, top.Backend)
}

// ErrCovered means that only the pool's description leads to a volume's newest data.
var ErrCovered = fmt.Errorf("%w", ErrClaimed)

// Inherited reports whether a volume that is yet to be adopted reads the layer's file.
func (s *Store) Inherited(record catalog.Layer) bool { return s.heritage().Needs(s.state(), record) }

// DropOldDescriptions removes the copies of former nodes, once this node's has all that can be read of them.
func (s *Store) DropOldDescriptions() error {
	edition := s.state().Edition.Number
	if err := s.describe(pool.Patience); errors.Is(err, pool.ErrNone) || s.describer.known.Load() == nil {
		return nil
	} else if err != nil {
		return err
	}
	own := description.Age{Generation: s.describer.known.Load().generation, Edition: edition}
	return s.Pool.Do(func() error {
		return s.Pool.DropDescriptions(func(stored []byte) bool {
			age, err := description.AgeOf(stored)
			return err == nil && !own.Before(age) || errors.Is(err, description.ErrDamaged)
		})
	})
}

// descriptionFaults does no I/O.
func (s *Store) descriptionFaults() (faults []error) {
	d, state := &s.describer, s.state()
	for _, part := range s.heritage().Left(state) {
		if part.Cluster == state.ClusterID {
			faults = append(faults, errors.New("the pool describes changes to volumes that the catalog lacks, as after a restore of data_dir; take them with `cardd pool adopt`"))
			break
		}
	}
	var err error
	d.mu.Lock()
	if d.running != nil && time.Since(d.running.began) > pool.Patience {
		err = fmt.Errorf("the pool %w", stall.ErrStalled)
	} else if d.last != nil {
		err = d.last.err
	}
	d.mu.Unlock()
	if err == nil || len(state.Volumes) == 0 || errors.Is(err, pool.ErrNone) || errors.Is(err, pool.ErrNew) || errors.Is(err, errNotUpgraded) {
		return faults
	}
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		err = failure.Err // the name of a temporary file would make each text a new fault
	}
	if s.Dir.Fault() != nil {
		err = errors.New("it cannot be written")
	}
	return append(faults, fmt.Errorf("the pool's description is not kept up, so `cardd pool adopt` and `cardd pool extract` may miss recent changes: %w", err))
}

// described reports whether the newest description on the pool has a layer.
func (s *Store) described(layer catalog.Layer) bool {
	copies, _ := stall.Call(pool.Place(layer), pool.Patience, s.Pool.Descriptions, nil)
	newest, _, _ := description.Newest(copies)
	return newest != nil && newest.Own.Layers[layer.ID].ID != ""
}
