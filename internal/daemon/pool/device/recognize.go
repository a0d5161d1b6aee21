package device

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/wake"
)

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
	serial, err := s.anchor.lastSerial(extents.Seats)
	if err != nil {
		return false, d.explain(err)
	}
	if s.anchor.label, err = readLabel(s.anchor.medium); err != nil {
		return false, d.explain(err)
	} else if s.anchor.Superblock != s.Superblock { // another node is entering or growing it
		return false, errStarting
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
	if accept {
		if err := s.awaitNoHands(); err != nil {
			return err
		}
	}
	if s.Cluster = d.cluster.State().ClusterID; former != s.Cluster {
		err := s.writing(func(m *mount) error {
			if m.Cluster != former && m.Cluster != s.Cluster {
				return d.errForeign(m.Cluster)
			}
			return writeLabel(m.medium, s.Superblock, m.at)
		})
		if err != nil {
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
	serial, err := s.anchor.lastSerial(extents.Seats)
	if err != nil {
		return err
	}
	if now, err := readLabel(s.anchor.medium); err != nil {
		return d.explain(err)
	} else if now.Cluster != s.Cluster {
		return d.errForeign(now.Cluster)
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
			return unavailable("node %s still uses the pool %s as it was; give every node the same device, or restart that node, which drops the writes that it could not flush", user, s.d.location)
		}
	}
}
