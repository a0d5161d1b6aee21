package layer

import (
	"fmt"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// Taken is the bytes of storage that a layer takes.
func (s *Store) Taken(record catalog.Layer) (int64, error) {
	if s.isRemote(record) {
		return 0, fmt.Errorf("only node %s sees %s", record.DiskNode, record.Backend)
	}
	located, err := s.Pool.Locate(record)
	if err != nil {
		return 0, err
	}
	// Under names of their own, calls that hang here take no turns from those that open layers.
	const prefix = "the size of "
	return stall.CallOn(prefix+located.Backend, prefix+pool.Place(located), probeLimit, func() (int64, error) { return s.Pool.Taken(located) }, nil)
}
