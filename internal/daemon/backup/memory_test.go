package backup

import (
	"context"
	"encoding/binary"
	"os"
	"regexp"
	"runtime/debug"
	"strconv"
	"testing"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/testkit/s3test"
)

// vast is a 16 TiB volume that is made up as it is read: 1 GiB of random data,
// and then a block every 128 MiB. That fills every buffer and cache to its bound.
type vast struct{ noise []byte }

const vastDense, vastStride = 1 << 30, 128 * mib

func (vast) Size() int64                   { return 16 << 40 }
func (vast) Confirm(context.Context) error { return nil }

func (vast) Changed(_, length int64) (int64, bool, error) { return length, true, nil }

func (vast) Mapped(off, length int64) (int64, bool, error) {
	switch within := off % vastStride; {
	case off < vastDense:
		return min(length, vastDense-off), true, nil
	case within < blockSize:
		return min(length, blockSize-within), true, nil
	default:
		return min(length, vastStride-within), false, nil
	}
}

func (v vast) Read(p []byte, off int64) error {
	if clear(p); off < vastDense {
		copy(p, v.noise)
	}
	for at := 0; at < len(p); at += chunkSize {
		binary.BigEndian.PutUint64(p[at:], uint64(off)+uint64(at))
	}
	return nil
}

// peakMiB is the most that the process has resident during work.
func peakMiB(b *testing.B, work func()) float64 {
	debug.FreeOSMemory()
	debug.FreeOSMemory() // pools are emptied in two steps
	check(b, os.WriteFile("/proc/self/clear_refs", []byte("5"), 0))
	work()
	status, err := os.ReadFile("/proc/self/status")
	check(b, err)
	peak, _ := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s+(\d+)`).FindSubmatch(status)[1]))
	return float64(peak) / kib
}

// go test ./internal/daemon/backup -run '^$' -bench Memory -benchtime 1x
func BenchmarkMemory(b *testing.B) {
	ctx, source := b.Context(), vast{random(1, leafSize)}
	r := Open(s3test.Directory(b), zap.NewNop())
	var first, clone Info
	var err error
	for _, step := range []struct {
		name string
		work func()
	}{
		{"first", func() {
			first, err = r.Create(ctx, Info{Volume: "a", VolumeID: "a", Snapshot: "1", Layer: "a"}, source, nil, nil)
		}},
		{"clone", func() {
			clone, err = r.Create(ctx, Info{Volume: "b", VolumeID: "b", Snapshot: "1", Layer: "b"}, source, nil, nil)
		}},
		{"delete", func() { err = r.Delete(ctx, first, false) }},
		{"restore", func() {
			var image *Image
			image, err = r.OpenImage(ctx, clone.ID)
			for p, off := make([]byte, mib), int64(0); err == nil && off < vastDense; off += mib {
				err = image.Read(p, off)
			}
			check(b, image.Close())
		}},
		{"marks", func() {
			// The packs of a full 16 TiB are marked in four passes like this.
			m := marks{packs: map[runID][]packUse{}}
			for number := range uint32(packsInPass) {
				m.packs[runID{}] = append(m.packs[runID{}], packUse{number: number})
			}
			for number := range uint32(packsInPass) {
				for slot := uint16(0); slot < dataPackSize/chunkSize; slot += 8 {
					m.need(ref{pack: packID{number: number}, slot: slot})
				}
			}
		}},
	} {
		b.ReportMetric(peakMiB(b, step.work), step.name+"-MiB")
		check(b, err)
	}
	b.ReportMetric(float64(clone.Stored)/float64(first.Stored), "clone/first")
}
