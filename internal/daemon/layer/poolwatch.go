package layer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

const (
	poolPoll = 2 * time.Second
	// A pool is nearly full below a twentieth of its size, and below ampleSpace.
	ampleSpace = 1 << 40
	// leastSpace is too little for a qcow2 layer's next allocation.
	leastSpace = 1 << 20
)

// Faults lists what is wrong with the pool and with sealed layers. It does no I/O.
func (s *Store) Faults() (faults []error) {
	if fault := s.Dir.Fault(); fault != nil {
		faults = append(faults, fault)
	}
	if fault := s.spoilt.Load(); fault != nil && *fault != nil {
		faults = append(faults, *fault)
	}
	return append(faults, s.descriptionFaults()...)
}

// PoolSpace is the room in a pool. Its ID is empty while it is not this cluster's.
type PoolSpace struct {
	ID string
	pool.Space
}

// LastSpace is nil until the pool has answered. It does no I/O.
func (s *Store) LastSpace() *PoolSpace { return s.space.Load() }

func (s *Store) findSpoilt() error {
	var first catalog.Layer
	for _, record := range s.state().Layers {
		if record.Stamp.Spoilt && record.ID > first.ID {
			first = record
		}
	}
	if first.ID == "" {
		return nil
	}
	return fmt.Errorf("%s has changed, so its volumes may read a mix of old and new; put the original back and verify it again, or accept it with %s",
		first.Backend, s.acceptance(first))
}

// WatchPool keeps Faults current until ctx ends.
func (s *Store) WatchPool(ctx context.Context) {
	var last error
	for {
		s.spoilt.Store(new(s.findSpoilt()))
		found := make(chan error, 1)
		go func() { found <- s.examinePool() }()
		select {
		case fault := <-found:
			// One bad look may only mean that this node's catalog is catching up.
			if fault == nil || last != nil {
				s.Dir.SetFault(fault)
			}
			last = fault
		case <-ctx.Done():
			return
		}
		select {
		case <-time.After(poolPoll):
		case <-ctx.Done():
			return
		}
	}
}

func (s *Store) examinePool() error {
	dir := s.Pool.Location()
	if dir == "" || s.state().ClusterID == "" {
		return nil
	}
	err := s.Pool.Do(func() error {
		space, err := s.Pool.Space()
		if err != nil {
			return err
		}
		s.space.Store(&PoolSpace{s.poolID(), space})
		return spaceFault(dir, space, s.Pool.Device != nil)
	})
	if errors.Is(err, stall.ErrStalled) {
		return fmt.Errorf("%w; check its server and the way to it", err)
	}
	return err
}

func (s *Store) poolID() string {
	if d := s.Pool.Device; d != nil {
		id, _ := d.ID()
		return id
	}
	mount, _ := s.Dir.Check()
	return mount.ID
}

// spaceFault gives no figure that changes by the second, since each new text is logged.
// A directory shares its space with other files, so its share in use says less than a device's.
func spaceFault(dir string, space pool.Space, onDevice bool) error {
	const fix = "grow it, or delete volumes or snapshots"
	switch {
	case space.Total == 0: // it does not say
	case space.Free < leastSpace:
		return fmt.Errorf("the pool %s is full, and writes that need space fail; %s", dir, fix)
	case space.NoMoreLayers:
		return fmt.Errorf("the pool %s is full: it has no room for another file; %s", dir, fix)
	case onDevice && space.Free <= space.Total/10:
		return fmt.Errorf("the pool %s is nearly full, with over 90%% in use; %s", dir, fix)
	case onDevice && space.Free <= space.Total/5:
		return fmt.Errorf("the pool %s is filling up, with over 80%% in use; %s", dir, fix)
	case space.Free < space.Total/20 && space.Free < ampleSpace:
		return fmt.Errorf("the pool %s is nearly full, with under 5%% free; %s", dir, fix)
	}
	return nil
}
