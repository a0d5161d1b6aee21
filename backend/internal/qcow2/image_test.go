package qcow2

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/klauspost/compress/flate"

	"github.com/cardd/cardd/backend/internal/disktest"
	"github.com/cardd/cardd/internal/testkit/memdisk"
)

const cluster = 64 << 10

func TestHoldsTellsTheLayersApart(t *testing.T) {
	const size = 4 << 40
	file := newFile(t, Info{Size: size})
	q := open(t, file, diskOf(t, bytes.Repeat([]byte{1}, 4*cluster)), false)
	must(t, errors.Join(q.Write([]byte{2}, cluster), q.Trim(2*cluster, cluster), q.Absorb(5*cluster, 1)))
	q = open(t, file, nil, true)
	if _, _, ok := q.HoldsCached(0, 1); ok {
		t.Error("answered from a table that was never read")
	}
	for _, c := range []struct {
		off, run int64
		held     bool
	}{{1, cluster - 1, false}, {cluster, 2 * cluster, true}, {3 * cluster, 2 * cluster, false}, {5 * cluster, cluster, true}, {1 << 30, size - 1<<30, false}} {
		run, held, err := q.Holds(c.off, size-c.off)
		again, heldAgain, ok := q.HoldsCached(c.off, size-c.off)
		if run != c.run || held != c.held || err != nil || again != run || heldAgain != held || !ok {
			t.Errorf("at %d: got %d, %v, %v and %d, %v, %v", c.off, run, held, err, again, heldAgain, ok)
		}
	}
	if n := testing.AllocsPerRun(10, func() { q.HoldsCached(cluster, 4096) }); n != 0 {
		t.Errorf("HoldsCached allocates %v times", n)
	}
}

func BenchmarkHoldsCached(b *testing.B) {
	q := open(b, newFile(b, Info{Size: 1 << 30}), nil, false)
	must(b, q.Write([]byte{1}, 0))
	for b.Loop() {
		q.HoldsCached(cluster, 4096)
	}
}

func TestEvictedTablesAreReadAgain(t *testing.T) {
	q := open(t, newFile(t, Info{Size: 1 << 20}), nil, false)
	must(t, q.Write([]byte{1}, 0))
	other := open(t, newFile(t, Info{Size: 1 << 20}), nil, false)
	must(t, other.Write([]byte{1}, 0))
	home := other.cachedSlice(other.tableAt(0), 0).home
	for range 3 * maxCachedSlices {
		(&slice{home: home}).admit()
	}
	if _, _, ok := q.HoldsCached(0, 1); ok || len(sliceCache.ring) > maxCachedSlices {
		t.Fatal("the cache is not bounded")
	}
	must(t, q.Write([]byte{2}, cluster))
	disktest.Expect(t, q, []byte{1}, 0)
}

func TestTrimmedClustersAreReused(t *testing.T) {
	file := newFile(t, Info{Size: 1 << 30})
	q := open(t, file, nil, false)
	const span = 8 << 20
	for round := range int64(40) {
		for off := round * span; off < (round+1)*span; off += cluster {
			must(t, q.Write([]byte{1}, off+round))
		}
		want := make([]byte, cluster)
		want[round] = 1
		disktest.Expect(t, q, want, round*span)
		must(t, q.Trim(round*span, span))
	}
	if file.Size() > 2*maxBatch+span {
		t.Errorf("the file grew to %d bytes", file.Size())
	}
	if file.Flushes() > 40 {
		t.Errorf("%d flushes for writes that hide nothing", file.Flushes())
	}
}

func TestReadNeverSeesAReusedCluster(t *testing.T) {
	file := newFile(t, Info{Size: 64 * cluster})
	q := open(t, file, nil, false)
	var group sync.WaitGroup
	for tag := range byte(4) {
		off := int64(tag) * 16 * cluster
		group.Go(func() {
			for range 40 {
				if err := errors.Join(q.Write(bytes.Repeat([]byte{tag + 1}, 512), off), q.Trim(off, cluster), q.Flush()); err != nil {
					t.Error(err)
				}
			}
		})
		group.Go(func() {
			for range 400 {
				var got [1]byte
				if err := q.Read(got[:], off); err != nil || got[0] != 0 && got[0] != tag+1 {
					t.Errorf("read %d in place of %d: %v", got[0], tag+1, err)
				}
			}
		})
	}
	group.Wait()
}

func TestCompressedClustersAreFetchedOnce(t *testing.T) {
	dir := t.TempDir()
	view := disktest.Random(rand.New(rand.NewPCG(1, 1)), 32*cluster)
	disktest.Run(t, "qemu-img", "convert", "-c", "-f", "raw", "-O", "qcow2", save(t, dir+"/raw", view), dir+"/image")
	file := load(t, dir+"/image")
	q := open(t, file, nil, true)
	_, _, err := q.Holds(0, 1)
	must(t, err)
	before := file.Reads()
	disktest.Expect(t, q, view[:16*cluster], 0)
	var group sync.WaitGroup
	for range 4 {
		group.Go(func() {
			for off := int64(0); off < q.Size(); off += 4096 {
				disktest.Expect(t, q, view[off:off+4096], off)
			}
		})
	}
	if group.Wait(); file.Reads()-before != 1+16 {
		t.Errorf("%d reads, not one for the long request and one for each other cluster", file.Reads()-before)
	}
}

func TestHostileImagesAreRefused(t *testing.T) {
	const l1, l2 = 3 * cluster, 4 * cluster
	u32 := func(n uint32) []byte { return be.AppendUint32(nil, n) }
	u64 := func(n entry) []byte { return be.AppendUint64(nil, uint64(n)) }
	for _, c := range []struct {
		at    int64
		bytes []byte
		want  string
	}{
		{atMagic, u32(0), "not a qcow2"},
		{atVersion, u32(1), "version 1"},
		{atClusterBits, u32(40), "clusters have"},
		{atSize, u64(1 << 63), "too small"},
		{atL1Entries, u32(1 << 31), "too large"},
		{atL1Entries, u32(maxL1Entries), "outside the file"},
		{atL1Offset, u64(1<<63 - cluster), "outside the file"},
		{atRefTableClusters, u32(1 << 30), "refcount table has"},
		{atBackingOffset, append(u64(1<<63-1), u32(9)...), "does not fit"},
		{atIncompatible, u64(featureCorrupt), "corrupt bit"},
		{atIncompatible, u64(1 << 40), "unknown incompatible"},
		{atHeaderLength, u32(1 << 31), "does not fit"},
		{v3Length, u64(1<<32 | 1<<31), "does not fit"},
		{l1, u64(entryOwned | 1<<40), "past the end"},
		{l2, u64(entryOwned | 512), "as a cluster"},
		{l2, u64(entryOwned | 1<<40), "past the end"},
		{l2, u64(entryCompressed | l1), "does not decompress"},
		{2 * cluster, u64(0), "counted as free"},
	} {
		file := newFile(t, Info{Size: 1 << 20})
		q := open(t, file, nil, false)
		must(t, errors.Join(q.Write([]byte{1}, 0), q.Close(), file.Write(c.bytes, c.at)))
		q, err := Open(file, nil, false)
		if err == nil {
			err = errors.Join(q.Read(make([]byte, 1), 0), q.Write([]byte{1}, cluster))
		}
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%x at %d: got %v, want %q", c.bytes, c.at, err, c.want)
		}
	}
}

// tinyImage has 512-byte clusters: the header, the refcount table and block,
// the L1 and L2 tables, one of data, and one compressed.
func tinyImage(t testing.TB) []byte {
	_, parts, err := Layout(Info{Size: 1 << 15, BackingFile: "base", BackingFormat: "raw"})
	must(t, err)
	image := append(parts[0], make([]byte, 5*512)...)
	be.PutUint32(image[atClusterBits:], 9)
	for at, value := range map[int]entry{
		atRefTableOffset: 512, atL1Offset: 3 * 512, 512: 2 * 512, 2 * 512: 0x0001_0001_0001_0001, 2*512 + 8: 0x0001_0001_0001_0000,
		3 * 512: entryOwned | 4*512, 4 * 512: entryOwned | 5*512, 4*512 + 8: entryCompressed | 6*512, 4*512 + 16: entryZero,
	} {
		be.PutUint64(image[at:], uint64(value))
	}
	out := bytes.NewBuffer(image)
	w, err := flate.NewWriter(out, flate.BestSpeed)
	must(t, err)
	_, err = w.Write(bytes.Repeat([]byte{1}, 512))
	must(t, errors.Join(err, w.Close()))
	return out.Bytes()
}

func FuzzImage(f *testing.F) {
	seed := tinyImage(f)
	disktest.Expect(f, open(f, diskOf(f, seed), nil, true), []byte{0, 1}, 511)
	f.Add(seed)
	dir := f.TempDir()
	disktest.Run(f, "qemu-img", "create", "-f", "qcow2", "-o", "extended_l2=on,cluster_size=16K", dir+"/image", "64K")
	disktest.Run(f, "qemu-io", "-c", "write 512 512", "-c", "write -z 2K 1K", dir+"/image")
	f.Add(contents(f, load(f, dir+"/image")))
	f.Fuzz(func(t *testing.T, data []byte) {
		q, err := Open(diskOf(t, data), memdisk.New(4096), false)
		if err != nil || q.Size() == 0 {
			return
		}
		// Errors are welcome here; a panic or a hang is not.
		p := make([]byte, min(q.Size(), 4096))
		if run, _, err := q.Mapped(0, q.Size()); err == nil && (run <= 0 || run > q.Size()) {
			t.Errorf("a run of %d bytes", run)
		}
		_ = errors.Join(q.Read(p, 0), q.Write(p[1:], 1), q.Trim(0, int64(len(p))), q.Absorb(q.Size()-1, 1),
			q.Grow(q.Size()+1<<16), q.Rebase(nil, "other", "qcow2"), q.Close())
	})
}
