package layer

import "github.com/cardd/cardd/internal/core/catalog"

// TopOver makes a top of size bytes that reads as a snapshot, and past its end as
// zeros. It fails unless the snapshot's layers open, since the old top is lost for it.
func (s *Store) TopOver(volume string, chain []catalog.Layer, snapshotSize, size int64) (catalog.Layer, error) {
	below, err := s.acquire(chain)
	if err != nil {
		return catalog.Layer{}, err
	}
	defer s.release(below)
	if err := s.Probe(chain); err != nil { // the handles may be older than what is there now
		return catalog.Layer{}, err
	}
	top, err := s.NewTop(volume, chain[0], size)
	// A device may be larger than the volume was, and hold anything there.
	excess := min(size, below.view.Size()) - snapshotSize
	if err != nil || excess <= 0 {
		return top, err
	}
	out, err := s.openEmpty(top, below.view)
	if err == nil {
		err = finishNew(out, out.view.Trim(snapshotSize, excess))
	}
	if err != nil {
		_ = s.Remove(top) // or else it is collected
	}
	return top, err
}
