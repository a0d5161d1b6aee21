package device

import (
	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
)

// grow follows a device that has grown on every node, and mends the superblocks.
func (s *session) grow(ledger *extents.Ledger, _ *extents.Hand) error {
	if s.owed.Load() > s.noted.Load() {
		if err := s.writing(nothing); err != nil {
			return err
		}
	}
	seen := s.lastLabel.Swap(nil)
	stale := seen != nil && (seen.flawed || seen.Extents < ledger.Extents)
	if ledger.Grower != s.hand && (ledger.Grower != 0 || ledger.Room(s.d.cluster.State()) <= ledger.Extents && !stale) {
		return nil
	}
	var before, after extents.Geometry
	_, err := s.trade(deal{then: func(state *catalog.State, l *extents.Ledger, _ *extents.Hand) (extents.Holding, error) {
		if before, after = l.Geometry, (extents.Geometry{}); l.Grower == 0 || l.Grower == s.hand {
			l.Grower, after = s.hand, extents.Geometry{ExtentSize: l.ExtentSize, Extents: max(l.Extents, l.Room(state))}
		}
		return extents.Holding{}, nil
	}})
	if err != nil || after.Extents == 0 {
		return err
	}
	err = s.writing(func(m *mount) error {
		if m.Cluster != s.Cluster {
			return s.d.errForeign(m.Cluster)
		}
		if err := eachRun(m.medium, after, after.Tables().Minus(before.Tables()), m.Trim); err != nil {
			return err
		}
		if err := m.Flush(); err != nil {
			return err
		}
		return writeLabel(m.medium, extents.Superblock{Geometry: after, ID: s.ID, Cluster: s.Cluster}, m.at)
	})
	if err != nil {
		return err
	}
	_, err = s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, _ *extents.Hand) (extents.Holding, error) {
		l.Grow(after.Extents)
		l.Grower = 0
		return extents.Holding{}, nil
	}})
	switch {
	case err == nil && after != before:
		s.d.log.Info("the pool has grown", zap.Stringer("size", conf.Size(after.Offset(after.Extents))))
	case err == nil:
		s.d.log.Warn("wrote the pool's superblocks anew, since one was not as it should be")
	}
	return err
}
