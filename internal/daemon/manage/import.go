package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/transfer"
	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	// maxTransfers bounds the imports, downloads, backups and verifications that a node's callers run at once.
	maxTransfers = 16
	// outcomePatience outlasts a change of the catalog whose outcome is unknown.
	outcomePatience = 10 * time.Minute
)

func (s *Service) beginTransfer() (end func(), err error) {
	end = func() { s.transfers.Add(-1) }
	if s.transfers.Add(1) > maxTransfers {
		end()
		return nil, api.Errorf(api.ErrUnavailable, "node %s runs %d imports, exports and backups, the most allowed; wait for one, or use another node", s.name, maxTransfers)
	}
	return end, nil
}

// Import copies an image into a new layer of the pool, and then makes that a volume.
func (s *Service) Import(ctx context.Context, name string, request api.Import, body io.Reader, progress api.Progress) error {
	end, err := s.beginTransfer()
	if err != nil {
		return err
	}
	defer end()
	image := transfer.Plain(body, request.RawLength)
	if request.RawLength == 0 {
		if image, err = transfer.Decode(body); err != nil {
			return err
		}
	}
	record, err := s.planImport(ctx, name, request, image.Size())
	if err != nil {
		return err
	}
	top, done, err := s.layers.Import(record, image, func(done, total int64) error {
		progress(done, total)
		return ctx.Err()
	})
	if errors.Is(err, backend.ErrNoSpace) {
		return api.Errorf(api.ErrTooLarge, "the pool is full, so %s was not imported (%w); grow the pool, or delete volumes or snapshots", name, err)
	} else if err != nil {
		return Classify(fmt.Errorf("%s was not imported: %w", name, err))
	}
	if err = ctx.Err(); err == nil {
		err = s.update(context.WithoutCancel(ctx), func(tx *catalog.Tx) error {
			if tx.Volumes[name].ID == record.ID {
				return nil
			}
			if err := checkFreeName(tx.State, name); err != nil {
				return err
			}
			return addVolume(tx, record, []catalog.Layer{top})
		})
	}
	if errors.Is(err, cluster.ErrUnknownOutcome) {
		time.AfterFunc(outcomePatience, done)
		return err
	}
	defer done()
	if err != nil && !s.cluster.State().HasFile(top) {
		_ = s.removeHere(top) // or else it is collected
	}
	_, err = s.settled(ctx, name, err)
	return err
}

// planImport checks all that can be known before the image is read.
func (s *Service) planImport(ctx context.Context, name string, request api.Import, imageSize int64) (record catalog.Volume, err error) {
	if request.Labels, err = withScope(ctx, request.Labels); err != nil {
		return record, err
	}
	places := s.places.Load()
	record = catalog.Volume{Name: name, ID: catalog.NewID(), SectorSize: cmp.Or(request.SectorSize, 512), ReadOnly: request.ReadOnly, Settings: request.Settings}
	record.Size = int64(request.Size.ForSector(request.SectorSize))
	switch sector := int64(max(record.SectorSize, 1)); {
	case places.Pool == "":
		return record, api.Errorf(api.ErrInvalid, "an import needs a pool; set `pool` in the config")
	case imageSize <= 0:
		return record, api.Errorf(api.ErrInvalid, "the image is empty; `cardd volume create` makes an empty volume")
	case record.Size == 0: // an image that ends within a sector loses nothing
		record.Size = imageSize + min((sector-imageSize%sector)%sector, math.MaxInt64-imageSize)
	case record.Size < imageSize:
		return record, api.Errorf(api.ErrInvalid, "the image has %s, and the volume cannot be smaller; give a larger size, or none", conf.Size(imageSize))
	}
	if err := checkRequest(api.CreateVolume{Name: name, Size: conf.Size(record.Size), SectorSize: request.SectorSize, Settings: request.Settings}, places); err != nil {
		return record, err
	}
	_, _ = s.pool(ctx) // it may be new; the import says if it is not there
	state, err := s.state(ctx)
	if err != nil {
		return record, err
	}
	return record, cmp.Or(checkFreeName(state, name), checkStorable(state, record.Settings, record.ReadOnly), s.checkBackable(request.Schedules, nil), s.foresee(ctx, record, false))
}

func checkFreeName(state *catalog.State, name string) error {
	if _, exists := state.Volumes[name]; exists {
		return api.Errorf(fault.ErrExists, "a volume named %s exists; choose another name, or delete that one", name)
	}
	return nil
}
