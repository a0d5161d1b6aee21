package device

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// errStarting passes by itself.
var errStarting = unavailable("the pool waits for this node to join the cluster")

func (d *Device) errForeign(cluster string) error {
	return unavailable("the pool %s belongs to cluster %s, and this is cluster %s; give each cluster a pool of its own, or if that one is gone for good, "+
		"as after the loss of its data_dir, run `cardd pool adopt`", d.location, cluster, d.cluster.State().ClusterID)
}

func (d *Device) errOlderCopy() error {
	return unavailable("the pool %s is an older copy of the one that the cluster last used; put that one there, or accept this one with `cardd pool accept`", d.location)
}

// run keeps this node attached.
func (d *Device) run(ctx context.Context) {
	defer close(d.stopped)
	var asked chan error
	for ctx.Err() == nil {
		s, err := d.attach(ctx, asked != nil)
		d.publish(s, err)
		if asked != nil {
			asked <- err
			asked = nil
		}
		if err == nil {
			s.serve()
			continue
		}
		pause := d.timing.tick
		if errors.Is(err, errStarting) {
			pause /= 50
		}
		select {
		case asked = <-d.accepting:
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

func (d *Device) publish(s *session, why error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.session, d.detached = s, why
	d.changed.Fire()
}

// current is the session of the lease that runs now.
func (d *Device) current() (*session, error) {
	if d.cluster == nil {
		return nil, backend.ErrReadOnly
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.session == nil {
		return nil, d.detached
	}
	if epoch, _ := d.cluster.Lease(); epoch != d.session.epoch {
		d.session.end(errStarting)
	}
	if err := d.session.err(); err != nil {
		return nil, err
	}
	return d.session, nil
}

// attached is current, but waits out a start, and one new try after a failure.
func (d *Device) attached() (*session, error) {
	ctx, cancel := context.WithTimeout(context.Background(), d.timing.patience)
	defer cancel()
	for tries := 0; ; tries++ {
		changed := d.changed.Next()
		s, err := d.current()
		if err == nil || tries > 0 && !errors.Is(err, errStarting) || !wake.Pause(ctx, changed, d.timing.patience) {
			return s, err
		}
	}
}

// Attached returns the pool's ID once this node can write to it.
func (d *Device) Attached() (id string, err error) {
	s, err := d.attached()
	if err != nil {
		return "", err
	}
	return s.ID.String(), nil
}

// Accept makes the pool this cluster's, as it is on the device now.
func (d *Device) Accept(ctx context.Context) (id string, err error) {
	for answer := make(chan error, 1); ; {
		changed := d.changed.Next()
		if s, err := d.current(); err == nil {
			return s.ID.String(), nil
		}
		select {
		case d.accepting <- answer:
			select {
			case err := <-answer:
				if err != nil && !errors.Is(err, errStarting) { // another node may have come first
					return "", err
				}
			case <-ctx.Done():
				return "", ctx.Err()
			}
		case <-changed:
		case <-ctx.Done():
			return "", ctx.Err()
		}
	}
}

func (d *Device) attach(ctx context.Context, accept bool) (_ *session, err error) {
	epoch, until := d.cluster.Lease()
	if epoch == 0 || d.now() >= until {
		return nil, errStarting
	}
	if !d.cluster.State().Upgraded() {
		return nil, unavailable("the pool %s is on a device, which nodes of the first release cannot use; upgrade every node", d.location)
	}
	anchor, err := d.mountAnew(false)
	if err != nil {
		return nil, err
	}
	s := newSession(ctx, d, anchor, epoch)
	defer func() {
		if err != nil {
			s.end(err)
			s.delist()
		}
	}()
	var known bool
	if known, err = s.recognize(); err != nil && (!accept || !errors.Is(err, errNeedsAccepting)) {
		return nil, err
	}
	if err := s.enlist(); err != nil {
		return nil, err
	}
	if !known {
		if err := s.takeOver(accept); err != nil {
			return nil, err
		}
	}
	return s, s.join()
}

// errNeedsAccepting is the kind of what Accept overrules.
var errNeedsAccepting = errors.New("the pool must be accepted")

type objection struct{ error }

func (o objection) Unwrap() []error { return []error{o.error, errNeedsAccepting} }

// recognize compares the device with the catalog. A pool that is not known, and
// meets no objection, is the cluster's first.
func (s *session) recognize() (known bool, err error) {
	d, id := s.d, s.ID.String()
	if err := reach(s.anchor.medium, s.Offset(s.Extents)); err != nil {
		return false, err
	}
	// Both sides move on, so each is read before the one that it must not be ahead of.
	before, _ := extents.Load(d.cluster.State(), id)
	serial, err := s.anchor.lastSerial()
	if err != nil {
		return false, d.explain(err)
	}
	state, err := s.sync()
	if err != nil {
		return false, err
	}
	ledger, err := extents.Load(state, id)
	switch {
	case s.Cluster != "" && s.Cluster != state.ClusterID:
		err = d.errForeign(s.Cluster)
	case errors.Is(err, extents.ErrNoLedger) && len(state.Pools()) == 0:
		return false, nil
	case errors.Is(err, extents.ErrNoLedger):
		err = unavailable("the pool %s has the ID %s, and this cluster's %s; name that one in the config, or add this one with `cardd pool accept`", d.location, id, state.DescribePools())
	case err != nil:
		return false, err
	case before == nil: // another node has just entered it
		return false, errStarting
	case serial < before.Noted || s.Cluster == "":
		err = d.errOlderCopy()
	case serial > ledger.Serial:
		err = unavailable("the pool %s has changed since this cluster's catalog was saved, so nothing is written to it; catch up with `cardd pool adopt`", d.location)
	default:
		return true, nil
	}
	return false, objection{err}
}

// takeOver puts this cluster's name on the device, and makes a ledger of what it holds.
func (s *session) takeOver(accept bool) error {
	d, id, former := s.d, s.ID.String(), s.Cluster
	// The other nodes may not have noticed yet what this one has.
	if err := s.awaitNoHands(); accept && err != nil {
		return err
	}
	if s.Cluster = d.cluster.State().ClusterID; former != s.Cluster {
		if err := s.writing(func(m *mount) error { return writeLabel(m.medium, s.Superblock, m.at) }); err != nil {
			return err
		}
		// A node of that cluster that was only paused stops at its next look.
		if former != "" && !wake.Pause(s.ctx, nil, (lookEvery+1)*d.timing.tick) {
			return s.err()
		}
	}
	found := newSurvey(s.anchor)
	if former != "" {
		if err := found.add(s.ctx, extents.Span(0, s.Slots())); err != nil {
			return err
		}
	}
	serial, err := s.anchor.lastSerial()
	if err != nil {
		return err
	}
	for _, damage := range found.damage {
		d.log.Error("the pool is accepted with damage", zap.Error(damage))
	}
	return s.update(func(tx *catalog.Tx) error {
		old, err := extents.Load(tx.State, id)
		if err == nil && len(old.EndedHands(tx.State)) < len(old.Hands) || !accept && len(tx.Pools()) > 0 {
			return errStarting // another node came first
		}
		ledger := extents.Rebuild(tx.State, id, s.Geometry, extents.Holding{Extents: found.extents(), Slots: found.slots}, serial)
		ledger.Doomed, ledger.Descriptions = found.removed, found.descriptions
		tx.PutPool(id, d.location)
		return ledger.Save(tx)
	})
}

func (s *session) awaitNoHands() error {
	ctx, cancel := context.WithTimeout(s.ctx, s.d.timing.patience)
	defer cancel()
	for {
		changed, state, user := s.d.cluster.Changed(), s.d.cluster.State(), ""
		if ledger, err := extents.Load(state, s.ID.String()); err == nil {
			for _, h := range ledger.Hands {
				if !h.Ended(state) {
					user = h.Node
				}
			}
		}
		if user == "" {
			return nil
		}
		if !wake.Pause(ctx, changed, s.d.timing.tick) {
			return unavailable("node %s uses another copy of the pool %s; give every node the same device", user, s.d.location)
		}
	}
}
