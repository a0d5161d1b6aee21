package layer

import (
	"bytes"
	"crypto/sha256"
	"fmt"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
)

const digestStep = 1 << 20

// Digest reads every stored byte of the sealed layer chain[0], past the cache.
// An error from step, which hears of each read, ends it.
func (s *Store) Digest(chain []catalog.Layer, step func(bytes int64) error) (string, error) {
	// A handle that is open already would not notice another file at the path.
	if err := s.Probe(chain[:1]); err != nil {
		return "", err
	}
	entry, err := s.acquire(chain)
	if err != nil {
		return "", err
	}
	defer s.release(entry)
	size := entry.file.Size()
	if chain[0].Format == catalog.Raw { // its device may have grown since
		size = min(size, chain[0].Size)
	}
	sum := sha256.New()
	err = readAll(entry.file, size, func(part []byte, _ int64) error {
		sum.Write(part)
		return step(int64(len(part)))
	})
	return fmt.Sprintf("%x", sum.Sum(nil)), err
}

// CompareCached fails with ErrReplaced if the cache holds other bytes of a
// chain of sealed layers than its storage does.
func (s *Store) CompareCached(cache *coop.Cache, chain []catalog.Layer, options coop.Options, step func(bytes int64) error) error {
	cached, err := s.OpenSealed(cache, chain, chain[0].Size, options)
	if err != nil {
		return err
	}
	defer cached.Close()
	known := make([]byte, digestStep)
	return readAll(cached.sealed.view, min(chain[0].Size, cached.sealed.view.Size()), func(part []byte, off int64) error {
		if err := cached.Read(known[:len(part)], off); err != nil {
			return err
		}
		if !bytes.Equal(part, known[:len(part)]) {
			return fmt.Errorf("%s: %w: it differs from what is cached of it in the MiB at offset %d", chain[0].Backend, ErrReplaced, off)
		}
		return step(0)
	})
}

func readAll(disk backend.Disk, size int64, visit func(part []byte, off int64) error) error {
	buffer := make([]byte, digestStep)
	for off := int64(0); off < size; off += digestStep {
		part := buffer[:min(size-off, digestStep)]
		if err := disk.Read(part, off); err != nil {
			return err
		}
		if err := visit(part, off); err != nil {
			return err
		}
	}
	return nil
}
