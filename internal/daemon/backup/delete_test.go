package backup

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/daemon/backup/objects"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/testkit/s3test"
)

func everyOtherChunk(d *disk) *disk {
	d = d.next()
	for off := int64(0); off < d.size; off += 2 * chunkSize {
		d.write(off, random(uint64(off+7), chunkSize))
	}
	return d
}

func TestDeleteFreesPartsOfPacksUnderAReader(t *testing.T) {
	t.Parallel()
	s, old := newSite(t), fullDisk(1, 12*mib)
	first, _ := s.backUp("db@1", old, nil)
	d := everyOtherChunk(old)
	second, _ := s.backUp("db@2", d, &first)
	last := d.next().write(chunkSize, random(2, chunkSize))
	third, _ := s.backUp("db@3", last, &second)
	image, err := s.node().OpenImage(t.Context(), third.ID)
	check(t, err)
	for i, info := range []Info{first, second} {
		s.delete(info)
		check(t, image.Read(make([]byte, 1), int64(3+2*i)*chunkSize))
	}
	if s.bytes() > 12*mib+40*kib {
		t.Errorf("%d bytes are left", s.bytes())
	}
	check(t, last.matches(image))
	s.expect(third, last)
}

func TestDeletingTheBaseOfABackupThatIsBeingMade(t *testing.T) {
	t.Parallel()
	s, old := newSite(t), fullDisk(1, 4*mib)
	first, _ := s.backUp("db@1", old, nil)
	d := everyOtherChunk(old)
	var once sync.Once
	second, err := s.through(hooked{s.memoryStore, func(verb, name string) (err error) {
		if strings.HasSuffix(name, manifestRecord) && verb == "put" {
			once.Do(func() { err = s.node().Delete(t.Context(), first, false) })
		}
		return err
	}}).Create(t.Context(), d.info("db@2"), d, &first, nil)
	check(t, err)
	if d.read.Load() != 2*mib || s.bytes() > 4*mib+40*kib {
		t.Errorf("%d bytes were read, and %d are left", d.read.Load(), s.bytes())
	}
	s.expect(second, d)
}

// forgetful leaves some objects out of its listings.
type forgetful struct {
	objects.Store
	hidden string
}

func (f forgetful) List(ctx context.Context, prefix string, visit func(objects.Object) error) error {
	return f.Store.List(ctx, prefix, func(o objects.Object) error {
		if strings.HasPrefix(o.Name, f.hidden) {
			return nil
		}
		return visit(o)
	})
}

func TestAListingWithGapsFreesNothing(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"", manifestRecord, startedRecord} {
		s, old := newSite(t), fullDisk(1, mib)
		first, _ := s.backUp("db@1", old, nil)
		d := everyOtherChunk(old)
		second, _ := s.backUp("db@2", d, &first)
		if err := s.through(forgetful{s.memoryStore, runFolder + second.ID + "." + kind}).Delete(t.Context(), first, false); !errors.Is(err, errOutdated) {
			t.Errorf("without %q: %v", kind, err)
		}
		s.expect(second, d)
	}
}

func TestWhatAnAbandonedBackupLeftIsFreed(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.cutOff("db@1", fullDisk(1, 2*mib), 1)
	s.now = s.now.Add(abandonedAfter + time.Second)
	s.cutOff("db@2", fullDisk(2, 2*mib), 1)
	other, _ := s.backUp("other@1", fullDisk(3, mib), nil)
	s.delete(other)
	if err := s.node().Delete(t.Context(), Info{Volume: "db", Snapshot: "1"}, false); !errors.Is(err, fault.ErrNotFound) {
		t.Errorf("the abandoned backup: %v", err)
	}
	s.delete(Info{Volume: "db", Snapshot: "2"})
	s.expectEmpty()
}

func TestOnlyForceDeletesAHeldBackup(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t), t.Context()
	info, _ := s.backUp("db@1", fullDisk(1, mib), nil)
	for _, holder := range []string{"east", "east", "west"} {
		check(t, s.node().Hold(ctx, info.ID, holder))
	}
	check(t, s.node().Release(ctx, info.ID, "east"))
	if err := s.node().Delete(ctx, info, false); !errors.Is(err, fault.ErrConflict) || !strings.Contains(err.Error(), "west") {
		t.Errorf("held: %v", err)
	}
	check(t, s.node().Delete(ctx, info, true))
	check(t, s.node().Release(ctx, info.ID, "west"))
	if err := s.node().Hold(ctx, info.ID, "east"); !errors.Is(err, fault.ErrNotFound) {
		t.Errorf("holding a deleted backup: %v", err)
	}
	s.expectEmpty()
}

func TestHalfWrittenFilesGoWithTheirBackup(t *testing.T) {
	t.Parallel()
	config, d := s3test.Directory(t), fullDisk(1, mib)
	r := Open(config, zap.NewNop())
	info, err := r.Create(t.Context(), d.info("db@1"), d, nil, nil)
	check(t, err)
	for _, name := range []string{packFolder + info.ID + "/00000001.partial-7", runFolder + info.ID + ".manifest.partial-7", runFolder + "notes.txt"} {
		check(t, os.WriteFile(filepath.Join(config.URL, name), []byte("half"), 0o600))
	}
	check(t, restores(t.Context(), r, info.ID, d))
	check(t, r.Delete(t.Context(), info, false))
	if left, _ := s3test.Objects(t, config); len(left) != 2 || left[1].Name != runFolder+"notes.txt" {
		t.Errorf("left: %v", left)
	}
}

func TestDamageIsNamedAndNeverRead(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t), t.Context()
	old := fullDisk(1, 256*kib)
	first, _ := s.backUp("db@1", old, nil)
	d := old.next().write(256*kib-blockSize, bytes.Repeat([]byte("ab"), blockSize/2))
	second, _ := s.backUp("db@2", d, &first)
	names := s.names()
	for i, name := range names {
		good := s.data[name]
		flipped := func(at int) []byte { return append(append(bytes.Clone(good[:at]), ^good[at]), good[at+1:]...) }
		for _, bad := range [][]byte{nil, {}, good[:len(good)/2], flipped(0), flipped(7), flipped(len(good) / 2), flipped(len(good) - 1), s.data[names[(i+2)%len(names)]]} {
			if s.data[name] = bad; bad == nil {
				delete(s.data, name)
			}
			err := errors.Join(s.node().Verify(ctx, first, nil), s.node().Verify(ctx, second, nil))
			if !errors.Is(err, fault.ErrMedium) || !strings.Contains(err.Error(), name) {
				t.Errorf("with %d of the %d bytes of %s, verify says: %v", len(bad), len(good), name, err)
			}
			if err := restores(ctx, s.node(), second.ID, d); err != nil && (!errors.Is(err, fault.ErrMedium) || !strings.Contains(err.Error(), name)) {
				t.Errorf("with %s damaged, a restore says: %v", name, err)
			}
		}
		s.data[name] = good
	}
}

func TestNewBackupsAvoidDamageThatVerifyHasMet(t *testing.T) {
	t.Parallel()
	s, ctx, old := newSite(t), t.Context(), fullDisk(1, mib)
	first, _ := s.backUp("db@1", old, nil)
	d := everyOtherChunk(old)
	second, _ := s.backUp("db@2", d, &first)
	s.backUp("clone@1", d.next(), &second)
	s.data[packFolder+first.ID+"/00000000"][chunkSize+100]++
	if err := s.node().Verify(ctx, second, nil); !errors.Is(err, fault.ErrMedium) {
		t.Fatal(err)
	}
	next := d.next()
	third, _ := s.backUp("db@3", next, &second)
	s.expect(third, next)
	mended, grew := s.backUp("db@2", d, &first)
	s.expect(mended, d)
	if found, err := s.node().Find(ctx, "db", "2"); err != nil || found.ID != mended.ID || grew > 10*kib {
		t.Errorf("after %d bytes, found %+v, %v", grew, found, err)
	}
}

func TestAStoreWithoutItsKeyObjectTakesNoOtherKey(t *testing.T) {
	t.Parallel()
	s, d := newSite(t), fullDisk(1, blockSize)
	info, _ := s.backUp("db@1", d, nil)
	delete(s.data, s.names()[0])
	stranger := &site{t, s.memoryStore, s3test.Directory(t)}
	if _, err := stranger.node().Create(t.Context(), d.info("db@2"), d, nil, nil); err == nil || !strings.Contains(err.Error(), "wrong key") {
		t.Errorf("with another key: %v", err)
	}
	s.backUp("db@1", d, nil)
	s.expect(info, d)
}

func TestADamagedBackupHarmsNoOther(t *testing.T) {
	t.Parallel()
	for _, object := range []string{packFolder + "%/80000000", runFolder + "%.manifest"} {
		s, ctx, old := newSite(t), t.Context(), fullDisk(1, mib)
		spare, _ := s.backUp("spare@1", fullDisk(2, mib), nil)
		first, _ := s.backUp("db@1", old, nil)
		object = strings.Replace(object, "%", first.ID, 1)
		s.data[object][20]++
		d := everyOtherChunk(old)
		second, _ := s.backUp("db@2", d, &first)
		if err := s.node().Delete(ctx, spare, false); err == nil || !strings.Contains(err.Error(), object) || !strings.Contains(err.Error(), "db@1") {
			t.Errorf("a sweep past damage: %v", err)
		}
		s.delete(first)
		s.expect(second, d)
		s.delete(second)
		s.expectEmpty()
	}
}
