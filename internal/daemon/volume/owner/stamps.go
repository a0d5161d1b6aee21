package owner

import (
	"cmp"
	"slices"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/daemon/layer"
)

// stampedRecord finds the volume in a catalog that has stamps, while the term lasts.
func (s *Stack) stampedRecord() (*catalog.State, catalog.Volume, bool) {
	state := s.Volume.k.Cluster.State()
	record := state.Volumes[s.Volume.Name]
	return state, record, state.Upgraded() && record.ID == s.Volume.Record().ID && record.Term == s.Term
}

// Identify stamps the open layers. It must succeed before the first command or
// replay writes to them, and does nothing until the cluster is upgraded.
func (s *Stack) Identify() error {
	state, record, ok := s.stampedRecord()
	if !ok {
		return nil
	}
	chain := state.Chain(record.Top)
	top, err := s.Volume.k.Layers.Begin(record, chain[0])
	if err != nil {
		return err
	}
	stamps := layering.StampsAtOpen(record, chain, top)
	entered := s.Volume.k.commit(stamps)
	// The mark can follow in its own time, and so can the end of samples that no check needs.
	urgent := slices.ContainsFunc(chain, func(l catalog.Layer) bool {
		stamp, changed := stamps.Layers[l.ID]
		if stamp.Mark = l.Stamp.Mark; layer.Unmistakable(stamp) {
			stamp.Rest = l.Stamp.Rest
		}
		return changed && stamp != l.Stamp
	})
	if urgent {
		if err := <-entered; err != nil {
			return err
		}
	}
	for i, below := range chain[1:] {
		stamp, changed := stamps.Layers[below.ID]
		if changed {
			below.Stamp = stamp
		}
		if changed || i == 0 && below.ID != record.Base && below.Stamp.Cover != "" {
			s.NoteCovered(below)
		}
	}
	return nil
}

// NoteCovered records beside a former top that it holds only old data.
func (s *Stack) NoteCovered(below catalog.Layer) {
	if err := s.Volume.k.Layers.Cover(*s.Volume.Record(), below); err != nil {
		s.Volume.Log.Warn("cannot note beside a layer that it holds old data; if the catalog is lost, do not serve it as the volume",
			zap.String("layer", below.Backend), zap.Error(err))
	}
}

// stampAtRest describes a top layer that was flushed and closed in order, if it can.
func (s *Stack) stampAtRest() *catalog.Stamp {
	state, record, ok := s.stampedRecord()
	top, known := state.Layers[s.Layers[0].ID]
	if !ok || !known {
		return nil
	}
	top.Stamp.Written = cmp.Or(s.Chain.LastWrite(), top.Stamp.Written)
	stamp, err := s.Volume.k.Layers.End(record, top)
	if err != nil {
		s.Volume.Log.Warn("cannot describe the closed layer, so the next term takes it as after a crash", zap.Error(err))
		return nil
	}
	return &stamp
}
