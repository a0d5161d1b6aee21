package device

import (
	"bytes"
	"context"
	"math/rand/v2"

	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// beat shows other clusters that the pool is in use. Nothing else depends on it,
// so it needs no flush and no kill timer.
func (s *session) beat(now *mount) {
	// An NBD client would keep each unflushed write, and udev probes a device that a writer has closed.
	if s.isLocal() {
		now = s.anchor
	}
	if s.enter() == nil {
		_ = s.exit(now.Write(extents.EncodeSeat(s.ID, s.seat, rand.Uint64()), extents.PulsesStart+int64(s.seat)*extents.PageSize))
	}
}

// CheckAbandoned fails if the pool is another cluster's, and a node of that still uses it.
func (d *Device) CheckAbandoned(ctx context.Context) error {
	m, err := d.mountAnew(true)
	if err != nil {
		return err
	}
	defer m.Close()
	if m.Cluster == "" || m.Cluster == d.cluster.State().ClusterID {
		return nil
	}
	before, after := make([]byte, extents.Seats*extents.PageSize), make([]byte, extents.Seats*extents.PageSize)
	if err := m.Read(before, extents.PulsesStart); err != nil {
		return d.explain(err)
	}
	if !wake.Pause(ctx, nil, 2*lookEvery*d.timing.tick) {
		return ctx.Err()
	}
	if err := m.Read(after, extents.PulsesStart); err != nil {
		return d.explain(err)
	}
	if !bytes.Equal(before, after) {
		return fault.Errorf(fault.ErrConflict, "cluster %s is using the pool %s now; stop all its nodes first, or give this cluster a device of its own", m.Cluster, d.location)
	}
	return nil
}
