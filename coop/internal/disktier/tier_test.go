package disktier

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// faulty is a real file with a hook before each read and write.
type faulty struct {
	device
	hook   atomic.Pointer[func() error]
	writes atomic.Int64
}

func (f *faulty) set(hook func() error) { f.hook.Store(&hook) }

func (f *faulty) ReadAt(p []byte, off int64) (int, error) {
	if err := (*f.hook.Load())(); err != nil {
		return 0, err
	}
	return f.device.ReadAt(p, off)
}

func (f *faulty) write(buffers [][]byte, off int64) error {
	if err := (*f.hook.Load())(); err != nil {
		return err
	}
	f.writes.Add(1)
	return f.device.write(buffers, off)
}

// No test cuts the power, and a real sync is slow on a busy machine.
func (f *faulty) sync() error { return nil }

func healthy() error { return nil }

type fixture struct {
	*Tier
	t       testing.TB
	config  Config
	disk    *faulty
	elapsed atomic.Int64
}

func start(t testing.TB, c Config) *fixture {
	t.Helper()
	if c.Path == "" {
		c.Path = filepath.Join(t.TempDir(), "cache")
	}
	f := &fixture{t: t, config: c, disk: new(faulty)}
	f.disk.set(healthy)
	var err error
	if f.Tier, err = open(c, func(d device) device { f.disk.device = d; return f.disk }); err != nil {
		t.Fatal(err)
	}
	f.mu.Lock()
	f.deadline, f.now = time.Minute, func() time.Time { return time.Unix(0, f.elapsed.Load()) }
	f.mu.Unlock()
	t.Cleanup(func() { f.Close(); <-f.released })
	return f
}

// crash opens what a kill -9 would leave now.
func (f *fixture) crash() *fixture {
	c := f.config
	c.Path = filepath.Join(f.t.TempDir(), "copy")
	write(f.t, c.Path, read(f.t, f.config.Path))
	return start(f.t, c)
}

func read(t testing.TB, path string) []byte {
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func write(t testing.TB, path string, data []byte) {
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
}

func key(layer byte, block int) Key {
	return Key{Layer: [16]byte{layer}, Lineage: 1, Block: int64(block)}
}

func content(k Key, version uint64, size int) []byte {
	b := k.encode()
	return bytes.Repeat(binary.LittleEndian.AppendUint64(append(b[:], make([]byte, 24)...), version), size/64)
}

func (f *fixture) fill(layer byte, first, n int, version uint64) {
	for i := first; i < first+n; i++ {
		f.Put(key(layer, i), version, content(key(layer, i), version, f.blockSize))
	}
}

// count returns how many blocks are found, each of which must be right.
func (f *fixture) count(layer byte, first, n int, version uint64) (hits int) {
	p, versions := make([]byte, n*f.blockSize), make([]uint64, n)
	for i := range versions {
		versions[i] = version
	}
	for i, found := range f.Get(key(layer, first), versions, p) {
		block := p[i*f.blockSize:][:f.blockSize]
		want := make([]byte, f.blockSize)
		if found {
			want = content(key(layer, first+i), max(version, binary.LittleEndian.Uint64(block[56:])), f.blockSize)
			hits++
		}
		if !bytes.Equal(block, want) {
			f.t.Errorf("block %d of layer %d (found: %v) has wrong bytes", first+i, layer, found)
		}
	}
	return hits
}

func (f *fixture) want(layer byte, n int, version uint64, want int) {
	f.t.Helper()
	if got := f.count(layer, 0, n, version); got != want {
		f.t.Fatalf("layer %d at version %d: found %d blocks, want %d; %+v", layer, version, got, want, f.Stats())
	}
}

func TestVersionsAndLineages(t *testing.T) {
	for _, blockSize := range []int{512, 4096, 256 << 10} {
		f := start(t, Config{Size: 4 << 20, BlockSize: blockSize})
		f.fill(1, 0, 4, 5)
		f.want(1, 4, 5, 4)
		f.Sync()
		f.fill(1, 0, 2, 7)
		f.fill(1, 0, 4, 3)
		f.Sync()
		f.want(1, 6, 5, 4)
		f.want(1, 6, 6, 2)
		f.want(2, 6, 0, 0)
		if !f.Has(key(1, 0), 7) || f.Has(key(1, 0), 8) || f.Has(Key{Layer: [16]byte{1}, Lineage: 2}, 0) {
			t.Fatal("Has ignores the version or the lineage")
		}
	}
}

func TestSequentialFillIsBatchedAndFitsWhole(t *testing.T) {
	f := start(t, Config{Size: 16 << 20})
	resume := make(chan struct{})
	f.disk.set(func() error { <-resume; return nil })
	n := f.slots() * 9 / 10
	f.fill(1, 0, n, 0)
	close(resume)
	f.Sync()
	f.want(1, n, 0, n)
	if writes := f.disk.writes.Load(); writes > int64(n/32) {
		t.Fatalf("%d writes for %d blocks", writes, n)
	}
}

func TestBlocksThatAreReadOutliveAScan(t *testing.T) {
	f := start(t, Config{Size: 1 << 20})
	f.fill(1, 0, 20, 0)
	for i := range 20 {
		f.Sync()
		f.want(1, 20, 0, 20)
		f.fill(2, 50*i, 50, 0)
	}
	f.want(2, 50, 0, 0)
}

func TestWarmAfterKillWithoutAnySync(t *testing.T) {
	f := start(t, Config{Size: 1 << 20})
	f.fill(1, 0, 100, 9)
	testenv.Eventually(t, func() error {
		if f.crash().count(1, 0, 100, 9) != 100 {
			return errors.New("the index is not stored")
		}
		return nil
	})
}

func TestIndexOlderThanDataGivesMisses(t *testing.T) {
	f := start(t, Config{Size: 1 << 20})
	f.fill(1, 0, f.slots(), 1)
	f.Sync()
	oldIndex := read(t, f.config.Path)[f.pageOffset(0):]
	f.fill(2, 0, f.slots(), 1)
	f.Close()
	write(t, f.config.Path, append(read(t, f.config.Path)[:f.pageOffset(0)], oldIndex...))
	start(t, f.config).want(1, f.slots(), 0, 0)
}

func TestDropsAreDurable(t *testing.T) {
	f := start(t, Config{Size: 1 << 20})
	f.fill(1, 0, 50, 0)
	f.fill(2, 0, 50, 0)
	f.Sync()
	f.fill(1, 50, 50, 0)
	if !f.Drop([16]byte{1}) {
		t.Fatal("not durable")
	}
	after := f.crash()
	after.want(1, 100, 0, 0)
	after.want(2, 50, 0, 50)
	f.DropAll()
	f.crash().want(2, 50, 0, 0)
	f.fill(3, 0, 10, 0)
	f.Close()
	after = start(t, f.config)
	after.want(2, 50, 0, 0)
	after.want(3, 10, 0, 10)
}

func TestDropOnAFailingDiskIsRetried(t *testing.T) {
	f := start(t, Config{Size: 1 << 20})
	f.fill(1, 0, 10, 0)
	f.Sync()
	f.disk.set(func() error { return unix.EIO })
	if f.Drop([16]byte{1}) {
		t.Fatal("claimed to be durable")
	}
	f.disk.set(healthy)
	f.Sync()
	f.crash().want(1, 10, 0, 0)
}

func TestAnotherGeometryReformats(t *testing.T) {
	for _, c := range []Config{{Size: 2 << 20}, {Size: 512 << 10}, {Size: 1 << 20, BlockSize: 8192}, {Size: 1 << 20, Associativity: 16}} {
		f := start(t, Config{Size: 1 << 20})
		f.fill(1, 0, 10, 0)
		f.Close()
		c.Path = f.config.Path
		f = start(t, c)
		f.want(1, 10, 0, 0)
		f.fill(1, 0, 10, 0)
		f.Close()
		start(t, c).want(1, 10, 0, 10)
	}
}

func TestOpenRefuses(t *testing.T) {
	dir := t.TempDir()
	for name, data := range map[string][]byte{
		"short text":     []byte("notes\n"),
		"data after 3M":  append(make([]byte, 3<<20), 1),
		"data in middle": append(append(make([]byte, 1<<20+5), 1), make([]byte, 2<<20)...),
	} {
		path := filepath.Join(dir, name)
		write(t, path, data)
		if _, err := Open(Config{Path: path, Size: 1 << 20}); !errors.Is(err, ErrForeign) || !bytes.Equal(read(t, path), data) {
			t.Errorf("%s: %v, or the file changed", name, err)
		}
	}
	if _, err := Open(start(t, Config{Size: 1 << 20}).config); !errors.Is(err, ErrLocked) {
		t.Errorf("second open: %v", err)
	}
	for _, c := range []Config{{Path: dir, Size: 1 << 20}, {Path: dir + "/no/cache", Size: 1 << 20}, {Path: dir + "/tiny", Size: 4096}} {
		if _, err := Open(c); err == nil {
			t.Errorf("opened %+v", c)
		}
	}
}

func TestOverwrittenCacheIsLeftAlone(t *testing.T) {
	f := start(t, Config{Size: 1 << 20})
	f.Close()
	data := read(t, f.config.Path)
	copy(data, "a new file system")
	write(t, f.config.Path, data)
	f = start(t, f.config)
	f.fill(1, 0, 10, 0)
	f.DropAll()
	f.want(1, 10, 0, 0)
	if !f.Stats().Offline || !bytes.Equal(read(t, f.config.Path), data) {
		t.Fatal("the tier is in use")
	}
}

func TestCorruptionIsAMiss(t *testing.T) {
	f := start(t, Config{Size: 1 << 20})
	f.fill(1, 0, 10, 0)
	f.Sync()
	data := read(t, f.config.Path)
	data[f.slotOffset(3)+4095] ^= 1
	data[33] ^= 1 // the seed in the first label
	write(t, f.config.Path, data)
	f.crash().want(1, 10, 0, 9)
	f.want(1, 10, 0, 9)
	if f.Stats().Corrupt != 1 || f.Has(key(1, 3), 0) {
		t.Fatalf("%+v", f.Stats())
	}
	write(t, f.config.Path, nil)
	f.want(1, 10, 0, 0)
	f.fill(2, 0, 10, 0)
	f.Close()
	start(t, f.config).want(2, 10, 0, 10)
}

func TestFailingDiskRestsAndRecovers(t *testing.T) {
	f := start(t, Config{Size: 1 << 20})
	f.fill(1, 0, 10, 0)
	f.Sync()
	f.disk.set(func() error { return unix.ENOSPC })
	for i := range tolerated {
		f.fill(2, i, 1, 0)
		f.Sync()
	}
	f.disk.set(healthy)
	f.fill(2, 0, 10, 0)
	f.want(2, 10, 0, 0)
	f.want(1, 10, 0, 10) // a full disk still reads

	f.disk.set(func() error { return unix.EIO })
	for i := range tolerated {
		f.count(1, i, 1, 0)
	}
	f.disk.set(healthy)
	if f.Has(key(1, 9), 0) || !f.Stats().Offline {
		t.Fatal("the breaker is closed")
	}
	f.elapsed.Add(int64(longRest))
	f.want(1, 10, 0, 10-tolerated)
	f.fill(2, 0, 10, 0)
	f.Sync()
	f.want(2, 10, 0, 10)
}

func TestHungDiskHoldsNobodyUp(t *testing.T) {
	f := start(t, Config{Size: 1 << 20})
	f.fill(1, 0, 10, 0)
	f.Sync()
	resume := make(chan struct{})
	f.disk.set(func() error { <-resume; return nil })
	f.deadline = 5 * time.Millisecond
	p := make([]byte, 4096)
	if f.Get(key(1, 0), []uint64{0}, p)[0] || !f.Stats().Offline {
		t.Fatal("a hung read was not a miss")
	}
	f.elapsed.Add(int64(longRest))
	f.fill(2, 0, 2*f.slots(), 0)
	if s := f.Stats(); s.Dropped == 0 || s.Timeouts != 1 || f.DropAll() {
		t.Fatalf("%+v", s)
	}
	f.Close()
	close(resume)
	<-f.released
	if !bytes.Equal(p, make([]byte, 4096)) {
		t.Fatal("the late read wrote to its caller's buffer")
	}
}

func TestConcurrentUseNeverGivesWrongData(t *testing.T) {
	f := start(t, Config{Size: 512 << 10, Associativity: 16, Consecutive: 4})
	var workers sync.WaitGroup
	for seed := range uint64(4) {
		workers.Go(func() {
			rng := rand.New(rand.NewPCG(seed, 0))
			for i := range uint64(500) {
				layer, first, n := byte(rng.IntN(2)), rng.IntN(100), 1+rng.IntN(8)
				switch op := rng.IntN(100); {
				case op < 50:
					f.fill(layer, first, n, i)
				case op < 98:
					f.count(layer, first, n, i/2)
				case op == 98:
					f.Drop([16]byte{layer})
				default:
					f.DropAll()
				}
			}
		})
	}
	workers.Wait()
	f.Sync()
	if s := f.Stats(); s.Corrupt != 0 || s.Queued != 0 || s.Used > s.Capacity || len(f.free) != f.slots() {
		t.Fatalf("%+v", s)
	}
}

func TestGeometryStaysInsideTheFile(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		g, err := newGeometry(Config{
			Size: rapid.Int64Range(0, 1<<42).Draw(t, "size"), BlockSize: 512 << rapid.IntRange(0, 11).Draw(t, "shift"),
			Associativity: rapid.IntRange(1, 1<<16).Draw(t, "ways"), Consecutive: rapid.IntRange(1, 1<<16).Draw(t, "consecutive"),
		})
		if err == nil && (g.slots() < 1 || g.pageOffset(g.pages()) > g.size-pageSize) {
			t.Fatalf("%+v overlaps its last label", g)
		}
	})
}

// The fixture holds blocks 0 to 9 of layer 1 at version 7.
var fixtureConfig = Config{Path: "../../../tests/fixtures/v1/disk-tier.cache", Size: 32 << 10, BlockSize: 512, Associativity: 16, Consecutive: 4}

func TestVersion1StillOpens(t *testing.T) {
	f := (&fixture{t: t, config: fixtureConfig}).crash()
	f.want(1, 12, 7, 10)
	f.want(1, 12, 8, 0)
}

func FuzzDamage(f *testing.F) {
	for _, at := range []uint16{0, 12, 4096, 20 << 10, 20<<10 + 9, 28 << 10} {
		f.Add(at, []byte{0xff, 1, 2})
	}
	f.Fuzz(func(t *testing.T, at uint16, damage []byte) {
		c, data := fixtureConfig, read(t, fixtureConfig.Path)
		for i, b := range damage[:min(len(damage), 64)] {
			data[(int(at)+i)%len(data)] ^= b
		}
		c.Path = filepath.Join(t.TempDir(), "cache")
		write(t, c.Path, data)
		start(t, c).count(1, 0, 12, 0)
	})
}
