package layer

import (
	"errors"
	"path/filepath"
	"strings"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// withHandle runs work on a handle of its own to a layer, under a deadline.
func withHandle[T any](s *Store, record catalog.Layer, work func(location string, file backend.Disk) (T, error)) (T, error) {
	return stall.Call(pool.Place(record), pool.Patience, func() (result T, err error) {
		located, err := s.Pool.Locate(record)
		if err != nil {
			return result, err
		}
		file, err := s.Pool.Open(located, backend.Options{ReadOnly: true})
		if err != nil {
			return result, err
		}
		defer file.Close()
		return work(located.Backend, file)
	}, nil)
}

// Stamp describes a layer as it is in file now: its object, and if nobody is
// writing it, its content. Before the cluster's upgrade it gives the zero Stamp.
func (s *Store) Stamp(record catalog.Layer, file backend.Disk, resting bool) (catalog.Stamp, error) {
	if !s.state().Upgraded() {
		return catalog.Stamp{}, nil
	}
	location, err := s.Dir.Located(record)
	if err != nil {
		return catalog.Stamp{}, err
	}
	stamp, err := s.identify(record, location, file)
	stamp.Rest = catalog.Rest{}
	// The fingerprint of a sealed device or export is a sample already.
	if err != nil || !resting || record.Sealed && !pool.IsFile(location) {
		return stamp, err
	}
	if pool.IsFile(location) {
		if stamp.Rest.Modified, err = backend.Fingerprint(file); err != nil {
			return stamp, err
		}
	}
	stamp.Rest.Size = file.Size()
	stamp.Rest.Samples, err = sample(file, file.Size(), stamp.Written)
	return stamp, err
}

// Accept is a layer's record for whatever stands at its path now.
func (s *Store) Accept(record catalog.Layer) (catalog.Layer, error) {
	return withHandle(s, record, func(_ string, file backend.Disk) (_ catalog.Layer, err error) {
		accepted := record
		accepted.Stamp = catalog.Stamp{Written: record.Stamp.Written}
		if record.Sealed {
			if accepted.Fingerprint, err = lastingFingerprint(file); err != nil {
				return accepted, err
			}
		}
		accepted.Stamp, err = s.Stamp(accepted, file, record.Sealed)
		return accepted, err
	})
}

// Check verifies one layer on this node.
func (s *Store) Check(record catalog.Layer) error {
	if record.InBackup() { // nothing can take its place, since each read is authenticated
		return nil
	}
	_, err := withHandle(s, record, func(_ string, file backend.Disk) (uint64, error) { return s.verify(record, file) })
	return err
}

// Recognize reports whether file is the sealed layer record, at its old size.
func (s *Store) Recognize(record catalog.Layer, file backend.Disk) bool {
	_, err := s.verify(record, file)
	return err == nil && !record.Merging && (record.Format != catalog.Raw || file.Size() == record.Size)
}

// Mismatch reports whether an error says that a layer is not the recorded one,
// here or on another node.
func Mismatch(err error) bool {
	return errors.Is(err, ErrReplaced) || err != nil && strings.Contains(err.Error(), ErrReplaced.Error())
}

// NeedsStamp reports whether a sealed layer has no stamp, or one of the file
// that it was copied from.
func (s *Store) NeedsStamp(record catalog.Layer) bool {
	_, copied := s.copies.Load(record.ID)
	unsampled := strings.HasPrefix(record.Fingerprint, "file1:") && record.Stamp.Rest.Samples == ""
	return record.Sealed && !record.Merging && (copied || unsampled || !record.Stamp.Taken)
}

// Restamp verifies a sealed layer, and describes it anew.
func (s *Store) Restamp(record catalog.Layer) (catalog.Stamp, error) {
	return withHandle(s, record, func(_ string, file backend.Disk) (catalog.Stamp, error) {
		defer s.copies.Delete(record.ID)
		if _, err := s.verify(record, file); err != nil {
			return catalog.Stamp{}, err
		}
		return s.Stamp(record, file, true)
	})
}

// Begin claims the top layer of a volume for a term, and returns its stamp.
func (s *Store) Begin(volume catalog.Volume, top catalog.Layer) (catalog.Stamp, error) {
	if top.Stamp.Cover != "" && top.Pool == "" {
		// If this fails the claim does no harm, since the catalog knows of that cover.
		_ = stall.Do(pool.Place(top), poolPoll, func() error { return s.Dir.DropClaim(top.Backend, pool.Ours) })
	}
	if !filepath.IsAbs(top.Backend) { // an export has no object and no claim
		top.Stamp.Taken, top.Stamp.Rest = true, catalog.Rest{}
		return top.Stamp, nil
	}
	return s.mark(volume, top, 2*volume.Term, false)
}

// End returns the stamp of a top layer that a term has closed in order.
func (s *Store) End(volume catalog.Volume, top catalog.Layer) (catalog.Stamp, error) {
	return s.mark(volume, top, 2*volume.Term+1, true)
}

func (s *Store) mark(volume catalog.Volume, top catalog.Layer, mark uint64, resting bool) (catalog.Stamp, error) {
	return withHandle(s, top, func(location string, file backend.Disk) (catalog.Stamp, error) {
		// The path may lead elsewhere by now than the term's own handle does.
		if _, err := s.verify(top, file); err != nil {
			return catalog.Stamp{}, err
		}
		if pool.IsFile(location) {
			_ = pool.SettleHome(top, location) // without one, no copy is recognized
		}
		stamp, err := s.Stamp(top, file, resting)
		if err != nil || !pool.IsFile(location) {
			return stamp, err
		}
		marked := stamp
		marked.Mark = mark
		c := s.claimOf(volume, top, location, marked)
		c.Stamp.Cover = ""
		// A claim that would only get a higher mark stays, so that a takeover of many volumes syncs nothing.
		if old, err := s.Dir.ReadClaim(location); err == nil && !resting && old.Stamp.Mark >= stamp.Mark {
			if old.Stamp.Mark, old.Stamp.Written = mark, c.Stamp.Written; old == c {
				return stamp, nil
			}
		}
		// A full or read-only directory must not keep the volume from its data.
		if err := s.Dir.WriteClaim(c); err != nil {
			s.log.Debug("cannot write the claim on a layer", zap.String("path", location), zap.Error(err))
			return stamp, nil
		}
		return marked, nil
	})
}

func (s *Store) claimOf(volume catalog.Volume, record catalog.Layer, location string, stamp catalog.Stamp) pool.Claim {
	return pool.Claim{Cluster: s.state().ClusterID, Volume: volume.Name, VolumeID: volume.ID, Backend: location, Format: record.Format, Stamp: stamp}
}

// Cover records beside a former top of a volume that it holds only old data.
// The catalog must have the layer's Stamp.Cover by now.
func (s *Store) Cover(volume catalog.Volume, record catalog.Layer) error {
	return stall.Do(pool.Place(record), pool.Patience, func() error {
		// A device keeps no claims. Its description speaks for them.
		if extents.OnDevice(record.Backend) || s.Pool.Device != nil && !pool.IsFile(record.Backend) && record.Pool == "" {
			return nil
		}
		located, err := s.Pool.Locate(record)
		if err != nil {
			return err
		}
		if c, err := s.Dir.ReadClaim(located.Backend); err == nil && c.Stamp.Cover == record.Stamp.Cover && c.Stamp.Rest == record.Stamp.Rest {
			return nil
		}
		return s.Dir.WriteClaim(s.claimOf(volume, record, located.Backend, record.Stamp))
	})
}

// ClaimedCover is the cover that the claim on a layer names, or "".
func (s *Store) ClaimedCover(record catalog.Layer) (string, error) {
	if extents.OnDevice(record.Backend) {
		return "", nil
	}
	return stall.Call(pool.Place(record), pool.Patience, func() (string, error) {
		located, err := s.Pool.Locate(record)
		if err != nil {
			return "", err
		}
		c, err := s.Dir.ReadClaim(located.Backend)
		if errors.Is(err, pool.ErrDamagedNote) { // the next term writes it anew
			return "", nil
		}
		return c.Stamp.Cover, err
	}, nil)
}

// Fingerprint identifies what a layer holds now.
func (s *Store) Fingerprint(record catalog.Layer) (string, error) {
	return withHandle(s, record, func(_ string, file backend.Disk) (string, error) { return lastingFingerprint(file) })
}

// lastingFingerprint also holds after a power loss, which a flush does not promise of a modification time.
func lastingFingerprint(file backend.Disk) (string, error) {
	if syncer, ok := file.(interface{ Sync() error }); ok {
		_ = syncer.Sync() // read-only storage may refuse, and has nothing to lose
	}
	return backend.Fingerprint(file)
}

// FileFingerprint is empty where a fingerprint would not show every write.
func (s *Store) FileFingerprint(record catalog.Layer) string {
	if !filepath.IsAbs(record.Backend) {
		return ""
	}
	fingerprint, _ := withHandle(s, record, func(location string, file backend.Disk) (string, error) {
		if !pool.IsFile(location) {
			return "", nil
		}
		return backend.Fingerprint(file)
	})
	return fingerprint
}

// LastWrite is where in its file the open layer was last written, or 0.
func (c *Chain) LastWrite() int64 { return c.top.guard().lastWrite.Load() }
