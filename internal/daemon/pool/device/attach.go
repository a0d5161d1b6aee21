package device

import (
	"context"
	"errors"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// errStarting passes by itself.
var errStarting = unavailable("the pool waits for this node to join the cluster")

func (d *Device) errForeign(cluster string) error {
	return unavailable("the pool %s belongs to cluster %s, and this is cluster %s; give each cluster a pool of its own, or if that one is gone for good, "+
		"as after the loss of its data_dir, run `cardd pool adopt`", d.location, cluster, d.cluster.State().ClusterID)
}

var errOlder = errors.New("is an older copy of the one that the cluster last used")

func (d *Device) errOlderCopy() error {
	return unavailable("the pool %s %w; put that one there, or accept this one with `cardd pool accept`", d.location, errOlder)
}

// run keeps this node attached.
func (d *Device) run(ctx context.Context) {
	defer close(d.stopped)
	var asked chan error
	for ctx.Err() == nil {
		s, err := d.attach(ctx, asked != nil)
		if !errors.Is(err, errStarting) {
			d.tried.Store(true)
		}
		d.publish(s, err)
		if asked != nil {
			asked <- err
			asked = nil
		}
		if err == nil {
			began := d.now()
			s.serve()
			wake.Pause(ctx, nil, began+d.timing.tick-d.now()) // each session takes a seat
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

// unended is the session, also while it is halted, or else nil.
func (d *Device) unended() *session {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.session == nil || d.session.err() != nil {
		return nil
	}
	return d.session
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
	if err := d.session.trouble(); err != nil {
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
		if err == nil || (tries > 0 || d.unended() != nil) && !errors.Is(err, errStarting) || !wake.Pause(ctx, changed, d.timing.patience) {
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
		} else if halted := d.unended(); halted != nil && halted.trouble() != nil {
			halted.end(err)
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
	if d.only != "" && anchor.ID.String() != d.only {
		return nil, errors.Join(d.errOtherPool(anchor.ID, d.only), anchor.Close())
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
	if err := s.join(); err != nil {
		return nil, err
	}
	d.older.Store(false)
	return s, nil
}
