package backup

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/testkit/s3test"
)

func TestAnySeriesOfChangesRestores(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		s, dice := newSite(t), rand.New(rand.NewPCG(seed, 0))
		d, disks := newDisk(3*mib+512), map[*Info]*disk{}
		var last *Info
		for round := range 12 {
			d = d.next()
			d.grain = []int64{blockSize, chunkSize, 2 * chunkSize}[dice.IntN(3)]
			if dice.IntN(4) == 0 {
				d.size += dice.Int64N(1<<(10+dice.IntN(26))) * 512
			} else if dice.IntN(8) == 0 {
				d.size = 2 * mib
				for i := range d.blocks {
					if i >= 2*mib/blockSize {
						delete(d.blocks, i)
					}
				}
			}
			for range dice.IntN(8) {
				length := min(int64(1+dice.IntN(1<<dice.IntN(8)))*blockSize, d.size)
				off := []int64{dice.Int64N(mib), dice.Int64N(d.size - length), d.size - length}[dice.IntN(3)] / blockSize * blockSize
				switch dice.IntN(5) {
				case 0:
					d.trim(off, length)
				case 1:
					d.write(off, bytes.Repeat([]byte{byte(dice.IntN(3))}, int(length)))
				default:
					d.write(off, random(dice.Uint64N(9), int(length)))
				}
			}
			info, _ := s.backUp(fmt.Sprint("db@", round), d, []*Info{last, last, nil}[dice.IntN(3)])
			last, disks[&info] = &info, d
		}
		for info, d := range disks {
			s.expect(*info, d)
			s.delete(*info)
		}
		s.expectEmpty()
	}
}

func TestASecondBackupStoresWhatChanged(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name        string
		length, gap int
		grain       int64
		base        bool
	}{
		{"64 KiB", 64 * kib, mib, blockSize, true},
		{"64 KiB across chunks", 64 * kib, mib + 36*kib, blockSize, true},
		{"4 KiB", 4 * kib, 100 * kib, blockSize, true},
		{"4 KiB in each leaf", 4 * kib, leafSize, blockSize, true},
		{"4 KiB in large clusters", 4 * kib, 100 * kib, chunkSize, true},
		{"4 KiB with no base", 4 * kib, 100 * kib, blockSize, false},
	} {
		s, d := newSite(t), fullDisk(1, 8*mib)
		last, _ := s.backUp("db@0", d, nil)
		for round := 1; round < 3; round++ {
			d = d.next()
			changed, base := 0, &last
			for off := round * c.length; off+c.length < int(d.size); off += c.gap {
				d.write(int64(off), random(uint64(off+round), c.length))
				changed += c.length
			}
			if d.grain = c.grain; !c.base {
				base = nil
			}
			info, grew := s.backUp(fmt.Sprint("db@", round), d, base)
			if last = info; grew > 2*changed || c.base && d.read.Load() > int64(changed/c.length*2*chunkSize) {
				t.Errorf("%s: %d bytes changed, %d were read and %d stored", c.name, changed, d.read.Load(), grew)
			}
			t.Logf("%s: %.2f times the change", c.name, float64(grew)/float64(changed))
		}
		s.expect(last, d)
	}
}

func TestEqualDataIsStoredOnce(t *testing.T) {
	t.Parallel()
	s, data := newSite(t), random(1, 8*mib)
	first, _ := s.backUp("image@1", newDisk(8*mib).write(0, data), nil)
	disks := map[*Info]*disk{}
	for name, d := range map[string]*disk{
		"clone@1":    newDisk(8*mib).write(0, data).write(0, random(2, 4*kib)).write(5*mib, random(3, 4*kib)),
		"moved@1":    newDisk(1<<40).write(1<<39+3*chunkSize, data),
		"repeated@1": newDisk(8*mib).write(0, bytes.Repeat(random(4, chunkSize), 128)),
		"text@1":     newDisk(mib).write(0, []byte(strings.Repeat(fmt.Sprintf("%d", random(5, 1001)), 400))[:mib]),
		"zeros@1":    newDisk(8*mib).write(0, make([]byte, 8*mib)),
	} {
		info, grew := s.backUp(name, d, nil)
		if disks[&info] = d; grew > 100*kib {
			t.Errorf("%s took %d bytes", name, grew)
		}
	}
	s.delete(first)
	for info, d := range disks {
		s.expect(*info, d)
	}
}

func TestNamesAndSettings(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t), t.Context()
	d := newDisk(mib).write(0, append(random(1, 60*kib), bytes.Repeat([]byte("payroll "), 512)...))
	want := d.info("payroll@payroll")
	want.Settings = conf.Settings{IOPS: 7, CHAP: &conf.CHAP{User: "payroll", Secret: "payroll-secret"}}
	var done, total int64
	made, err := s.node().Create(ctx, want, d, nil, func(d, t int64) { done, total = d, t })
	check(t, err)
	check(t, s.node().Hold(ctx, made.ID, "payroll"))
	for name, data := range s.data {
		if strings.Contains(name+string(data), "payroll") || bytes.Contains(data, d.blocks[0][:16]) {
			t.Errorf("%s is not all encrypted", name)
		}
	}
	got, err := s.node().Find(ctx, "payroll", "payroll")
	if err != nil || got.ID != made.ID || *got.Settings.CHAP != *want.Settings.CHAP || got.Data != chunkSize || got.Size != mib || done != chunkSize || total != done {
		t.Errorf("found %+v, %v after %d of %d bytes", got, err, done, total)
	}
	if again, grew := s.backUp("payroll@payroll", d, nil); again.ID != made.ID || grew != 0 {
		t.Errorf("a repeat made %s with %d bytes", again.ID, grew)
	}
	other := fullDisk(2, mib)
	if _, err := s.node().Create(ctx, other.info("payroll@payroll"), other, nil, nil); !errors.Is(err, fault.ErrConflict) {
		t.Errorf("other content under the name: %v", err)
	}
	want.Taken = time.Now()
	if _, err := s.node().Create(ctx, want, other, nil, nil); !errors.Is(err, fault.ErrConflict) {
		t.Errorf("another snapshot of the layer: %v", err)
	}
	other.confirm = errors.New("the snapshot is gone")
	if _, err := s.node().Create(ctx, other.info("db@gone"), other, nil, nil); !errors.Is(err, other.confirm) {
		t.Errorf("unconfirmed: %v", err)
	}
	if all, err := s.node().List(ctx); err != nil || len(all) != 1 {
		t.Errorf("listed %v, %v", all, err)
	}
	s.config.KeyFile = s3test.Directory(t).KeyFile
	if _, err := s.node().Create(ctx, other.info("db@1"), other, nil, nil); err == nil || !strings.Contains(err.Error(), "wrong key") {
		t.Errorf("with another key: %v", err)
	}
}

// cutOff makes a backup whose store fails once it has taken some packs.
func (s *site) cutOff(name string, d *disk, packs int32) { s.cutOffAs(d.info(name), d, packs) }

func (s *site) cutOffAs(info Info, d *disk, packs int32) {
	var taken atomic.Int32
	_, err := s.through(hooked{s.memoryStore, func(verb, name string) error {
		if verb == "put" && strings.HasPrefix(name, packFolder) && taken.Add(1) > packs {
			return fault.ErrUnreachable
		}
		return nil
	}}).Create(s.Context(), info, d, nil, nil)
	if !errors.Is(err, fault.ErrUnreachable) {
		s.Fatalf("cut off: %v", err)
	}
}

func TestABackupThatIsCutOffResumes(t *testing.T) {
	t.Parallel()
	s, d := newSite(t), fullDisk(1, 28*mib)
	s.cutOff("db@1", d, 1)
	s.cutOff("db@1", d, 1)
	if _, err := s.node().Find(t.Context(), "db", "1"); !errors.Is(err, fault.ErrNotFound) {
		t.Errorf("half a backup: %v", err)
	}
	other, _ := s.backUp("other@1", fullDisk(2, mib), nil)
	s.delete(other)
	arrived := s.bytes()
	before := s.taken
	info, _ := s.backUp("db@1", d, nil)
	if sent := s.taken - before; arrived < 4*mib || arrived+sent > 28*mib+100*kib {
		t.Errorf("%d bytes had arrived, and %d more were sent", arrived, sent)
	}
	s.expect(info, d)
	s.delete(info)
	s.expectEmpty()
}

func TestAScheduleResumesWithItsNextSnapshot(t *testing.T) {
	t.Parallel()
	s, d := newSite(t), fullDisk(1, 20*mib)
	var info Info
	for i := range 3 {
		d = d.next().write(0, random(uint64(2+i), chunkSize))
		info = d.info(fmt.Sprint("db@", i))
		if info.Schedule = "nightly"; i < 2 {
			s.now = s.now.Add(abandonedAfter + time.Second)
			s.cutOffAs(info, d, 1)
		}
	}
	other, _ := s.backUp("other@1", fullDisk(9, mib), nil)
	s.delete(other)
	arrived, before := s.bytes(), s.taken
	var sent int
	info, err := s.through(hooked{s.memoryStore, func(verb, name string) error {
		if verb == "put" && strings.HasSuffix(name, manifestRecord) {
			sent = s.taken - before
		}
		return nil
	}}).Create(t.Context(), info, d, nil, nil)
	check(t, err)
	if arrived < 7*mib || arrived+sent > 20*mib+300*kib || s.bytes() > 20*mib+60*kib {
		t.Errorf("%d bytes had arrived, %d more were sent, and %d are left", arrived, sent, s.bytes())
	}
	s.expect(info, d)
	s.delete(info)
	s.expectEmpty()
}
