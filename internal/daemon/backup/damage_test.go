package backup

import (
	"errors"
	"testing"

	"github.com/cardd/cardd/internal/leaf/fault"
)

func TestAFindingOfDamageOutlivesItsBackupAndCoversClones(t *testing.T) {
	t.Parallel()
	s, ctx, d := newSite(t), t.Context(), fullDisk(1, mib)
	a, _ := s.backUp("db@a", d, nil)
	d = d.next()
	b, _ := s.backUp("db@b", d, &a)
	cloned, _ := s.backUp("clone@1", d.next(), &b)
	s.data[packFolder+a.ID+"/00000000"][100]++
	if err := s.node().Verify(ctx, b, nil); !errors.Is(err, fault.ErrMedium) {
		t.Fatal(err)
	}
	s.delete(b)
	clone := d.next()
	again, _ := s.backUp("clone@2", clone, &cloned)
	s.expect(again, clone)
	if err := s.node().Verify(ctx, a, nil); !errors.Is(err, fault.ErrMedium) {
		t.Fatal(err)
	}
	b, grew := s.backUp("db@b", d, &a)
	if s.expect(b, d); grew > 10*kib {
		t.Errorf("the same damage, found again, has cost %d bytes", grew)
	}
	s.delete(a, b, cloned, again)
	s.expectEmpty()
}

func TestAListShowsAFailedVerificationUntilOnePasses(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t), t.Context()
	info, _ := s.backUp("db@a", fullDisk(1, mib), nil)
	r := s.node()
	for _, object := range []string{packFolder + info.ID + "/00000000", runFolder + info.ID + ".manifest"} {
		for _, broken := range []bool{true, false} {
			s.data[object][30] ^= 1
			failure := r.Verify(ctx, info, nil)
			if all, err := r.List(ctx); err != nil || len(all) != 1 || (failure != nil) != broken || (all[0].Damage != "") != broken {
				t.Errorf("%s: verify says %v, and the list %+v, %v", object, failure, all, err)
			}
		}
	}
}

func TestNoBackupBuildsOnAMissingPack(t *testing.T) {
	t.Parallel()
	s, old := newSite(t), fullDisk(1, 4*mib)
	first, _ := s.backUp("db@a", old, nil)
	delete(s.data, packFolder+first.ID+"/00000000")
	d := old.next().write(0, random(2, blockSize))
	second, _ := s.backUp("db@b", d, &first)
	s.expect(second, d)
	s.delete(first, second)
	s.expectEmpty()
}

func TestADeletionStaysDueWhileATreeIsDamaged(t *testing.T) {
	t.Parallel()
	s, ctx, d := newSite(t), t.Context(), fullDisk(1, mib)
	base, _ := s.backUp("db@1", d, nil)
	d = d.next().write(0, random(2, blockSize))
	broken, _ := s.backUp("db@2", d, &base)
	later, _ := s.backUp("other@1", fullDisk(3, mib), nil)
	tree := s.data[packFolder+broken.ID+"/80000000"]
	tree[20]++
	for _, err := range []error{s.node().Delete(ctx, base, false), s.node().Delete(ctx, later, false), s.node().FinishDeletions(ctx)} {
		if !errors.Is(err, fault.ErrMedium) {
			t.Errorf("past a damaged tree: %v", err)
		}
	}
	if s.bytes() > mib+40*kib {
		t.Errorf("%d bytes are left, though the later backup is none of the damaged one's", s.bytes())
	}
	tree[20]--
	check(t, s.node().FinishDeletions(ctx))
	s.expect(broken, d)
	if _, left := s.data[runFolder+base.ID+".manifest"]; left {
		t.Error("the deletion is still due")
	}
}
