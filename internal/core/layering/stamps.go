package layering

import (
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
)

// Stamps stores the stamps of some layers, provided that the volume's term is still Term.
type Stamps struct {
	Volume, VolumeID string
	Term             uint64
	Top              string
	Layers           map[string]catalog.Stamp
}

// Apply makes the change in tx.
func (s Stamps) Apply(tx *catalog.Tx) error {
	if now := tx.Volumes[s.Volume]; now.ID != s.VolumeID || now.Term != s.Term {
		return ErrSuperseded
	}
	for id, stamp := range s.Layers {
		// A top with a higher mark has been closed meanwhile.
		if l, exists := tx.Layers[id]; exists && l.Stamp != stamp && (id != s.Top || l.Stamp.Mark <= stamp.Mark) {
			l.Stamp = stamp
			tx.PutLayer(l)
		}
	}
	return nil
}

// StampsAtOpen decides which stamps a new term changes. What a layer looked like
// at rest ends with the first write, and the volume's former tops are covered.
func StampsAtOpen(record catalog.Volume, chain []catalog.Layer, top catalog.Stamp) Stamps {
	s := Stamps{record.Name, record.ID, record.Term, record.Top, map[string]catalog.Stamp{chain[0].ID: top}}
	// Once its base has been merged away, nothing tells a clone's layers from those of its image.
	bounded := record.Base == "" || slices.ContainsFunc(chain, func(l catalog.Layer) bool { return l.ID == record.Base })
	for i, below := range chain[1:] {
		stamp := below.Stamp
		switch {
		case below.ID == record.Base:
			return s
		case !below.Sealed:
			stamp.Rest, stamp.Cover = catalog.Rest{}, chain[i].ID
		case bounded && stamp.Cover == "" && (below.Created || below.Backend == record.Origin):
			stamp.Cover = chain[i].ID
		}
		if stamp != below.Stamp {
			s.Layers[below.ID] = stamp
		}
	}
	return s
}
