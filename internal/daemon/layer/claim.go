package layer

import (
	"errors"
	"path/filepath"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// ErrClaimed means that the record beside a layer forbids this use of it.
var ErrClaimed = errors.New("the layer is claimed")

// outdated reports whether a claim speaks of a file that another has replaced.
func outdated(c pool.Claim, file backend.Disk, found catalog.Stamp) bool {
	if sameObject(c.Stamp.Object, found.Object) {
		return false
	}
	if c.Stamp.Rest.Samples != "" {
		same, err := sameSamples(file, c.Stamp)
		return err == nil && !same
	}
	return otherObject(c.Stamp.Object, found.Object) && c.Stamp.Home == found.Home
}

// objection is why a claim forbids writing the layer, if it does. Known is the
// cover that the catalog knows of.
func (s *Store) objection(c pool.Claim, location, known string) error {
	cluster := s.state().ClusterID
	switch {
	case c.Stamp.Cover != "" && c.Stamp.Cover != known:
		newer := "in a layer that this node does not find"
		if top, found := s.Dir.Newest(c, location); found {
			newer = "in " + top.Backend
		}
		return api.Errorf(ErrClaimed, "%s holds only old data of volume %s of cluster %s, whose newer data is %s, and the catalog of this cluster, %s, does not know that",
			location, c.Volume, c.Cluster, newer, cluster)
	case s.Dir.Foreign(c):
		return api.Errorf(ErrClaimed, "%s belongs to volume %s of cluster %s, and this is cluster %s", location, c.Volume, c.Cluster, cluster)
	}
	return nil
}

// CheckUnclaimed fails if a layer that is to enter the catalog is known as
// another cluster's, or as one that holds old data. File is nil if it is missing.
func (s *Store) CheckUnclaimed(record catalog.Layer, file backend.Disk) error {
	err := s.checkClaim(record, file)
	if err == nil && !record.Sealed {
		err = s.checkUncovered(record)
	}
	return err
}

func (s *Store) checkClaim(record catalog.Layer, file backend.Disk) error {
	c, err := s.Dir.ReadClaim(record.Backend)
	if err != nil {
		return api.Errorf(ErrClaimed, "cannot tell whose %s is: %w", record.Backend, err)
	}
	if c.Cluster == "" {
		return nil
	}
	if file == nil {
		if _, lives := s.Dir.Newest(c, record.Backend); !lives {
			return nil
		}
	} else if found, err := s.identify(record, record.Backend, file); err != nil || outdated(c, file, found) {
		return err
	}
	// Old data may be read, and written once its volume has been flattened.
	if _, lives := s.state().VolumeByID(c.VolumeID, c.Volume); record.Sealed || lives {
		c.Stamp.Cover = ""
	}
	return s.objection(c, record.Backend, "")
}

// Newer finds the top layer of a volume by the claims, if they know of a cover
// over record that the catalog does not, or if record's file is gone.
func (s *Store) Newer(record catalog.Layer, volumeID string) ([]catalog.Layer, error) {
	return stall.Call(pool.Place(record), pool.Patience, func() ([]catalog.Layer, error) {
		located, err := s.Pool.Locate(record)
		if err != nil {
			return nil, err
		}
		c, _ := s.Dir.ReadClaim(located.Backend) // a damaged claim leads nowhere
		if pool.Gone(located.Backend) && volumeID != "" {
			c.VolumeID = volumeID
		} else if c.Stamp.Cover == "" || c.Stamp.Cover == record.Stamp.Cover {
			return nil, s.checkNewest(record, volumeID)
		}
		if top, found := s.Dir.Newest(c, located.Backend); found {
			return []catalog.Layer{top}, nil
		}
		if _, err = s.Dir.Check(); err != nil { // it may only be out of sight
			return nil, err
		}
		return nil, s.checkNewest(record, volumeID)
	}, nil)
}

// checkNewest keeps a volume that is in no catalog from being recovered on its old data.
func (s *Store) checkNewest(record catalog.Layer, volumeID string) error {
	if volumeID != "" {
		return nil
	}
	return s.checkUncovered(record)
}

// TakeOver voids the claims on a chain that is about to enter the catalog. Those
// that say a lower layer holds old data, or the top the newest, stay true and pass
// to this cluster. So a command that fails after this finds the same top again.
func (s *Store) TakeOver(chain []catalog.Layer) error {
	for i, record := range chain {
		err := stall.Do(pool.Place(record), pool.Patience, func() error {
			c, _ := s.Dir.ReadClaim(record.Backend) // a damaged one goes too
			newest := i == 0 && !record.Sealed && c.Cluster != "" && c.Stamp.Cover == ""
			c.Cluster, c.Backend = s.state().ClusterID, record.Backend
			if newest && s.Dir.WriteClaim(c) == nil {
				return nil
			}
			if i == 0 || c.Stamp.Cover == "" {
				return s.Dir.DropClaim(record.Backend, pool.Anyones)
			}
			// Never without a claim, or a declaration could take its old data for the volume.
			if err := s.Dir.WriteClaim(c); err != nil {
				return err
			}
			return s.Dir.DropClaim(record.Backend, pool.Others)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Vouched reports whether a file shows by itself that it has been a layer: a
// claim lies beside it, or it is sealed and has the content that record knows.
func (s *Store) Vouched(record catalog.Layer) bool {
	if !filepath.IsAbs(record.Backend) {
		return false
	}
	vouched, _ := withHandle(s, record, func(location string, file backend.Disk) (bool, error) {
		if !pool.IsFile(location) {
			return false, nil
		}
		if c, _ := new(pool.Directory).ReadClaim(location); c.Cluster != "" { // with no pool, only beside it
			return true, nil
		}
		if rest := record.Stamp.Rest; !record.Sealed || rest.Size != file.Size() {
			return false, nil
		}
		return sameSamples(file, record.Stamp)
	})
	return vouched
}
