package layer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/stall"
)

const (
	poolPoll     = 2 * time.Second
	poolPatience = 4 * time.Second
	// A pool is nearly full below a twentieth of its size, and below ampleSpace.
	ampleSpace = 1 << 40
	// leastSpace is too little for a qcow2 layer's next allocation.
	leastSpace = 1 << 20
)

// Faults lists what is wrong with the pool and with sealed layers. It does no I/O.
func (s *Store) Faults() (faults []error) {
	for _, fault := range []*error{s.poolFault.Load(), s.spoilt.Load()} {
		if fault != nil && *fault != nil {
			faults = append(faults, *fault)
		}
	}
	return faults
}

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
			if fault == nil {
				s.poolFault.Store(nil)
			} else if last != nil {
				s.poolFault.Store(&fault)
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
	dir := s.configuredPool()
	if dir == "" || s.state().ClusterID == "" {
		return nil
	}
	err := stall.Do(poolPlace(dir), poolPatience, func() error {
		if _, err := s.checkPool(dir); err != nil {
			return err
		}
		// A network file system asks its server for this, and not its cache.
		var space unix.Statfs_t
		if err := unix.Statfs(dir, &space); err != nil {
			return fmt.Errorf("the pool %s cannot be read: %w; check its mount", dir, err)
		}
		if err := unix.Access(dir, unix.W_OK); err != nil {
			return fmt.Errorf("the pool %s takes no writes: %w; mount it writable for this user", dir, err)
		}
		return spaceFault(dir, space)
	})
	if errors.Is(err, stall.ErrStalled) {
		return fmt.Errorf("%w; check its server and the way to it", err)
	}
	return err
}

// spaceFault gives no figure that changes by the second, since each new text is logged.
func spaceFault(dir string, space unix.Statfs_t) error {
	const fix = "grow it, or delete volumes or snapshots"
	free := space.Bavail * uint64(space.Frsize)
	switch {
	case space.Blocks == 0: // it does not say
	case free < leastSpace:
		return fmt.Errorf("the pool %s is full, and writes that need space fail; %s", dir, fix)
	case space.Files > 0 && space.Ffree == 0:
		return fmt.Errorf("the pool %s is full: it has no room for another file; %s", dir, fix)
	case space.Bavail < space.Blocks/20 && free < ampleSpace:
		return fmt.Errorf("the pool %s is nearly full, with under 5%% free; %s", dir, fix)
	}
	return nil
}
