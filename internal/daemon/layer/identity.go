package layer

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// ErrReplaced means that a layer is not the one that was recorded.
var ErrReplaced = errors.New("the image was replaced or modified outside cardd")

// otherObject reports whether two identities are known to differ. Hosts may
// name one disk in different ways, and not all see a file's birth time.
func otherObject(a, b string) bool {
	kindA, _, _ := strings.Cut(a, ":")
	kindB, _, _ := strings.Cut(b, ":")
	return kindA == kindB && a != b && !strings.HasPrefix(a, b+":") && !strings.HasPrefix(b, a+":")
}

// sameObject reports whether two identities are known to be of one object. An
// inode without a birth time proves little, since its number is soon reused.
func sameObject(a, b string) bool {
	return a == b && a != "" && (!strings.HasPrefix(a, "inode:") || strings.Count(a, ":") > 1)
}

// Unmistakable reports whether a layer is known by its object alone.
func Unmistakable(stamp catalog.Stamp) bool { return sameObject(stamp.Object, stamp.Object) }

// Apart reports whether two layers are known to be different objects.
func Apart(a, b catalog.Layer) bool {
	return a.Stamp.Home == b.Stamp.Home && otherObject(a.Stamp.Object, b.Stamp.Object)
}

// Identical reports whether two layers are known to be one file. A path outside
// the pool proves nothing, since each host may have another file there.
func Identical(a, b catalog.Layer) bool {
	inPool := a.Pool != "" && b.Pool != "" && !otherObject(a.Stamp.Object, b.Stamp.Object)
	return a.SameFile(b) && (inPool || sameObject(a.Stamp.Object, b.Stamp.Object))
}

// SameDevice reports whether two layers are known to lie on one device, by
// whichever of its paths.
func SameDevice(a, b catalog.Layer) bool {
	return a.Stamp.Object == b.Stamp.Object && strings.HasPrefix(a.Stamp.Object, "wwid:")
}

const spread, sampleBlock, sampleHead = 8, 4096, 64 << 10

// sample digests the start of a disk of size bytes, blocks spread over it, and
// the one at written, which tells it from its own older copies.
func sample(file backend.Disk, size, written int64) (string, error) {
	buffer := pagebuf.Get(sampleHead + (spread+1)*sampleBlock)
	defer buffer.Release()
	free := buffer.Bytes
	var reading errgroup.Group
	for i := range spread + 2 {
		off, length := size/spread*int64(i), int64(sampleBlock)
		switch i {
		case 0:
			length = sampleHead
		case spread:
			off = size - 1
		case spread + 1:
			off = written
		}
		off = max(min(off, size-1), 0) &^ (sampleBlock - 1)
		part := free[:min(length, size-off)]
		free = free[len(part):]
		reading.Go(func() error { return file.Read(part, off) })
	}
	if err := reading.Wait(); err != nil {
		return "", err
	}
	sum := sha256.Sum256(buffer.Bytes[:len(buffer.Bytes)-len(free)])
	return fmt.Sprintf("%x", sum[:16]), nil
}

func sameSamples(file backend.Disk, stamp catalog.Stamp) (bool, error) {
	if file.Size() < stamp.Rest.Size {
		return false, nil
	}
	found, err := sample(file, stamp.Rest.Size, stamp.Written)
	return found == stamp.Rest.Samples, err
}

// identify is the layer's stamp with the object and the home that are there now.
func (s *Store) identify(record catalog.Layer, location string, file backend.Disk) (found catalog.Stamp, err error) {
	found = record.Stamp
	found.Taken, found.Home = true, ""
	if pool.IsFile(location) {
		found.Home = pool.HomeOf(record, location)
	}
	found.Object, err = backend.Identity(file)
	return found, err
}

// evidence is how what stands at a layer's path compares with its record.
type evidence struct {
	sealed bool
	// file is set for a regular file.
	file bool
	// same and other are set if the object is known to be, or not to be, the recorded one.
	same, other bool
	// unchanged means that the fingerprint is the recorded one.
	unchanged bool
	// resting means that it was closed in order, and has not been opened since.
	resting bool
	// moved means that its whole directory was copied.
	moved bool
	// stale means that the claim beside it is older than the catalog knows it to be.
	stale bool
}

type verdict int

const (
	genuine verdict = iota
	genuineIfSamplesMatch
	anotherObject
	olderCopy
	modified
)

// judge holds the rules that docs/volumes.md states.
func (e evidence) judge() verdict {
	switch {
	// A stale claim alone proves little: a former owner may have written it late.
	case e.stale && !e.unchanged && (e.moved || e.resting):
		return olderCopy
	case e.other && (!e.file || !e.moved && !e.unchanged):
		return anotherObject
	case !e.sealed && e.same, e.sealed && e.unchanged && !e.other:
		return genuine
	case e.sealed && !e.unchanged && (!e.file || !e.moved):
		return modified
	}
	return genuineIfSamplesMatch
}

// verify checks file against its record, and returns a hash of its fingerprint.
func (s *Store) verify(record catalog.Layer, file backend.Disk) (identity uint64, err error) {
	location, err := s.Dir.Located(record)
	if err != nil {
		return 0, err
	}
	// A stamp changes while its layer is open, so the caller's may be old.
	if current, known := s.state().Layers[record.ID]; known && current.Fingerprint == record.Fingerprint {
		record.Stamp, record.Pool, record.Name = current.Stamp, current.Pool, current.Name
		if !strings.HasSuffix(location, record.Name) {
			record.Pool, record.Name = "", ""
		}
	}
	fingerprint, err := fingerprintOf(record, location, file)
	switch current := s.state().Layers[record.ID]; {
	case err != nil:
	case record.Merging:
		err = s.compareObject(record, location, file)
	case current.Merging && record.Sealed:
		err = api.Errorf(backend.ErrUnavailable, "a merge has begun to write %s", location)
	default:
		err = s.compare(record, location, file, fingerprint)
	}
	if err != nil || !record.Sealed {
		return 0, err
	}
	sum := sha256.Sum256([]byte(fingerprint))
	return be.Uint64(sum[:]), nil
}

// fingerprintOf leaves out what a sealed device or export has grown by.
func fingerprintOf(record catalog.Layer, location string, file backend.Disk) (string, error) {
	if !record.Sealed && !pool.IsFile(location) {
		return "", nil
	}
	var size int64
	if _, err := fmt.Sscanf(record.Fingerprint, "sample1:%d:", &size); err == nil && size > 0 && size < file.Size() && !pool.IsFile(location) {
		return backend.FingerprintAt(file, size)
	}
	return backend.Fingerprint(file)
}

// compareObject is all that can be checked while a merge changes the content.
func (s *Store) compareObject(record catalog.Layer, location string, file backend.Disk) error {
	found, err := s.identify(record, location, file)
	// The first release merges into a new file, and names no merger.
	if err == nil && record.Merger.Node != "" && Apart(record, catalog.Layer{Stamp: found}) {
		return fmt.Errorf("%s: %w: it is %s, and the layer is %s; put the original back, or accept this one with %s",
			location, ErrReplaced, found.Object, record.Stamp.Object, s.acceptance(record))
	}
	return err
}

func (s *Store) compare(record catalog.Layer, location string, file backend.Disk, fingerprint string) error {
	was := record.Stamp
	found, err := s.identify(record, location, file)
	if err != nil {
		return err
	}
	e := evidence{
		sealed: record.Sealed, file: pool.IsFile(location), same: sameObject(was.Object, found.Object), other: otherObject(was.Object, found.Object),
		unchanged: fingerprint != "" && (fingerprint == record.Fingerprint || fingerprint == was.Rest.Modified),
		resting:   was.Rest.Samples != "",
		moved:     was.Home != "" && found.Home != "" && was.Home != found.Home,
	}
	if !record.Sealed || e.moved && was.Mark > 0 {
		c, err := s.Dir.ReadClaim(location)
		// A damaged claim is written anew by the next term.
		if err != nil && !errors.Is(err, pool.ErrDamagedNote) {
			return err
		}
		if !record.Sealed && c.Cluster != "" && (s.Dir.Foreign(c) || c.Stamp.Cover != "") && !outdated(c, file, found) {
			known := was.Cover
			if record.Unsettled { // a crash may have left the claim naming an earlier cover
				known = c.Stamp.Cover
			}
			if err := s.objection(c, location, known); err != nil {
				return api.Errorf(ErrReplaced, "%w; if no other cluster uses it, get the volume back with %s", err, s.acceptance(record))
			}
		}
		e.stale = c.Stamp.Mark < was.Mark && (c.Cluster != "" || e.moved)
	}
	var why string
	switch e.judge() {
	case genuine:
		return nil
	case genuineIfSamplesMatch:
		same := !record.Sealed
		if was.Rest.Samples != "" {
			if same, err = sameSamples(file, was); err != nil {
				return err
			}
		}
		if same && record.Sealed {
			s.copies.Store(record.ID, true)
		}
		if same {
			return nil
		}
		why = "its content differs from what it held when it was last closed"
	case anotherObject:
		why = fmt.Sprintf("it is %s, and the layer is %s", found.Object, was.Object)
	case olderCopy:
		why = "its directory was copied or rolled back to a time before the volume was last used"
	case modified:
		why = fmt.Sprintf("its fingerprint is %s, and the layer's is %s", fingerprint, record.Fingerprint)
	}
	// Outside a pool nothing says that other nodes see the same at this path.
	if !record.Sealed && record.Pool == "" && record.DiskNode == "" && len(s.state().Nodes) > 1 {
		return api.Errorf(backend.ErrUnavailable, "%s: %s: %s; put the original back, or accept this one with %s", location, ErrReplaced.Error(), why, s.acceptance(record))
	}
	return fmt.Errorf("%s: %w: %s; put the original back, or accept this one with %s", location, ErrReplaced, why, s.acceptance(record))
}

// acceptance is the command that makes a volume take a layer as it is now.
func (s *Store) acceptance(record catalog.Layer) string {
	state, name, users := s.state(), "", 0
	for _, volume := range state.Volumes {
		if volume.Top == record.ID || (record.Sealed || record.Unsettled) && state.Beneath(record.ID, volume.Top) {
			name = volume.Name
			if users++; users > 1 {
				break
			}
		}
	}
	if users != 1 {
		name = "VOLUME"
	}
	return "`cardd volume recover " + name + " --accept-loss`"
}
