package manage

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/layer"
)

// Recover brings a volume online with what there is: without the writes of a
// lost journal, and over its layers as they are now. No other volume changes.
func (s *Service) Recover(ctx context.Context, name string) error {
	state, record, err := s.find(ctx, name)
	if errors.Is(err, api.ErrNotFound) {
		if volume, declared := s.declaration(name); declared {
			return s.reclaim(ctx, volume)
		}
	}
	if err == nil {
		err = s.update(ctx, layering.StartOver)
	}
	if err == nil {
		err = s.adoptOne(ctx, record)
	}
	if err == nil {
		state, record, err = s.find(ctx, name)
	}
	if err != nil {
		return err
	}
	if err := s.acceptLayers(ctx, state, record); err != nil {
		return err
	}
	// A volume that is open has lost nothing, and must not accept a later loss.
	described, err := s.Show(ctx, name)
	if err != nil {
		return err
	}
	if described.State != stateOnline && s.bank.Unfinished(record.ID) && !layer.Mismatch(errors.New(described.Reason)) {
		if err := s.bank.AcceptLoss(ctx, record.ID); err != nil {
			return Classify(err)
		}
	}
	_, err = s.atOwner(ctx, call{Op: opSettle, Volume: name}, nil)
	return err
}

// reclaim enters a declared volume whose backend is claimed, with the newest
// layers that the claims lead to.
func (s *Service) reclaim(ctx context.Context, volume conf.Volume) error {
	if err := s.layers.CheckUnawaited(volume.Name, s.inDevicePool(volume)); err != nil {
		return api.Errorf(api.ErrConflict, "volume %s: %s", volume.Name, err.Error())
	}
	from := s.sourceOf(volume)
	from.TakeOver = true
	got, err := s.at(ctx, volume.DiskNode, call{Op: opNewer, Layer: &catalog.Layer{Backend: volume.Backend}}, nil)
	if err != nil {
		return err
	}
	if len(got.Layers) > 0 {
		from.Backend, from.Format, from.Size, from.Guessed = got.Layers[0].Backend, got.Layers[0].Format, 0, false
	}
	layers, err := s.prepare(ctx, from)
	if err != nil {
		return err
	}
	err = s.update(ctx, func(tx *catalog.Tx) error {
		if _, exists := tx.Volumes[volume.Name]; exists {
			return nil
		}
		if err := s.apply(tx, declaration{volume, layers}); err != nil {
			return err
		}
		record := tx.Volumes[volume.Name]
		record.Origin = volume.Backend
		tx.PutVolume(record)
		return nil
	})
	_, err = s.settled(ctx, volume.Name, err)
	return err
}

// acceptLayers makes the volume's record agree with what stands at its layers' paths.
func (s *Service) acceptLayers(ctx context.Context, state *catalog.State, record catalog.Volume) error {
	top := state.Layers[record.Top]
	if !record.ReadOnly && state.Upgraded() {
		got, err := s.at(ctx, top.DiskNode, call{Op: opNewer, Volume: record.Name, Layer: &top}, nil)
		if err != nil {
			return err
		}
		if len(got.Layers) > 0 {
			return s.catchUp(ctx, record, top, got.Layers[0])
		}
	}
	accepted := map[string]catalog.Layer{}
	for _, head := range state.Heads(record) {
		for _, known := range state.Chain(head) {
			if _, done := accepted[known.ID]; done {
				continue
			}
			now, err := s.acceptLayer(ctx, state, record, known)
			if err != nil && (head == record.Top || !errors.Is(err, api.ErrNotFound)) {
				return err
			}
			accepted[known.ID] = now
		}
	}
	return s.collect(ctx, func(tx *catalog.Tx) error {
		now := tx.Volumes[record.Name]
		if now.ID != record.ID || !layering.Same(tx.Chain(now.Top), state.Chain(record.Top)) {
			return api.Errorf(api.ErrConflict, "the layers of %s changed meanwhile; try again", record.Name)
		}
		fork(tx, now, accepted)
		return nil
	})
}

// acceptLayer returns the zero Layer if known is as it should be.
func (s *Service) acceptLayer(ctx context.Context, state *catalog.State, record catalog.Volume, known catalog.Layer) (catalog.Layer, error) {
	if !state.Upgraded() {
		if !known.Sealed || known.Merging {
			return catalog.Layer{}, nil
		}
		got, err := s.at(ctx, known.DiskNode, call{Op: opFingerprint, Path: known.Backend}, nil)
		if err != nil || got.Fingerprint == known.Fingerprint {
			return catalog.Layer{}, err
		}
		known.Fingerprint = got.Fingerprint
		return known, nil
	}
	// If the volume is served, what its owner sees is right, whatever this node does.
	node := known.DiskNode
	if state.Owned(record) {
		node = cmp.Or(node, record.Owner)
	}
	got, err := s.at(ctx, node, call{Op: opAccept, Layer: &known, Size: record.Size}, nil)
	if err != nil || len(got.Layers) == 0 {
		return catalog.Layer{}, err
	}
	return got.Layers[0], nil
}

// acceptHere describes what has taken a layer's place, if anything has. An open
// layer must have size bytes.
func (s *Service) acceptHere(known catalog.Layer, size int64) ([]catalog.Layer, error) {
	switch err := s.layers.Check(known); {
	case errors.Is(err, fs.ErrNotExist):
		return nil, api.Errorf(api.ErrNotFound, "%w; put it back first", err)
	case !layer.Mismatch(err) && (err != nil || !known.Stamp.Spoilt):
		return nil, err
	}
	accepted, err := s.layers.Accept(known)
	// Another file in the same directory is the user's, so cardd must not remove it.
	accepted.Created = known.Created && !layer.Apart(known, accepted)
	if err != nil || known.Sealed {
		return []catalog.Layer{accepted}, err
	}
	// It must not be too small, or turn out to be another volume's.
	located, err := s.layers.Pool.Locate(accepted)
	if err != nil {
		return nil, err
	}
	p := preparation{source: &source{TakeOver: true}, state: s.cluster.State(), store: s.layers}
	found, err := p.inspect(located, true)
	switch {
	case err != nil:
		return nil, api.Errorf(api.ErrConflict, "%w", err)
	case found.Size < size:
		return nil, api.Errorf(api.ErrConflict, "%s has %d bytes, and the volume needs %d; grow it, or make a new volume of it", located.Backend, found.Size, size)
	}
	return []catalog.Layer{accepted}, s.layers.TakeOver([]catalog.Layer{located})
}

// fork gives one volume new layers for those that are accepted and all above
// them, so that nothing cached matches: a cached block of a higher layer can hold
// bytes of a lower one. Other volumes keep the old layers.
func fork(tx *catalog.Tx, record catalog.Volume, accepted map[string]catalog.Layer) {
	renamed := map[string]string{"": ""}
	var rename func(id string) string
	rename = func(id string) string {
		if _, done := renamed[id]; done {
			return renamed[id]
		}
		old, exists := tx.Layers[id]
		next := cmp.Or(accepted[id], old)
		if renamed[id] = id; !exists {
			return id
		}
		if next.Parent = rename(old.Parent); accepted[id].ID == "" && next.Parent == old.Parent {
			return id
		}
		next.ID = catalog.NewID()
		for _, known := range tx.Layers {
			if known.Sealed && known.ID != id && !known.Stamp.Spoilt && known.SameFile(next) &&
				known.Fingerprint == next.Fingerprint && known.Format == next.Format && known.Parent == next.Parent {
				next = known // another volume has accepted it already
			}
		}
		if !old.Sealed {
			dropLayer(tx, old)
		}
		tx.PutLayer(next)
		renamed[id] = next.ID
		return next.ID
	}
	before := tx.Heads(record)
	record.Top = rename(record.Top)
	for _, snapshot := range tx.SnapshotsOf(record) {
		if renamed := rename(snapshot.Layer); renamed != snapshot.Layer {
			snapshot.Layer = renamed
			tx.PutSnapshot(record, snapshot)
		}
	}
	record.Base = cmp.Or(renamed[record.Base], record.Base)
	if !slices.Equal(before, tx.Heads(record)) {
		tx.PutVolume(record)
	}
}

// catchUp gives a volume the layers that were laid over its top while this
// catalog was behind.
func (s *Service) catchUp(ctx context.Context, record catalog.Volume, old, newest catalog.Layer) error {
	layers, err := s.prepare(ctx, &source{
		Volume: record.Name, Backend: newest.Backend, Format: newest.Format, DiskNode: old.DiskNode, TakeOver: true, Places: s.places.Load(),
	})
	if err != nil {
		return err
	}
	return s.collect(ctx, func(tx *catalog.Tx) error {
		record := tx.Volumes[record.Name]
		if record.Top != old.ID {
			return api.Errorf(api.ErrConflict, "the layers of %s changed meanwhile; try again", record.Name)
		}
		return replaceChain(tx, record, layers)
	})
}

// replaceChain puts a volume on layers. Those that it had open, an unsettled one
// included, may be among them. So they are forgotten, and their files stay.
func replaceChain(tx *catalog.Tx, record catalog.Volume, layers []catalog.Layer) (err error) {
	for _, old := range tx.Chain(record.Top) {
		if !old.Sealed {
			dropLayer(tx, old)
		}
	}
	if record.Top, err = addLayers(tx, layers); err != nil {
		return err
	}
	record.Size = max(record.Size, layers[0].Size-layers[0].Size%int64(record.SectorSize))
	tx.PutVolume(record)
	return nil
}
