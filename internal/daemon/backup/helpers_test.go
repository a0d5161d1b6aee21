package backup

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	mathrand "math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/backup/objects"
	"github.com/cardd/cardd/internal/testkit/s3test"
)

const kib, mib = 1 << 10, 1 << 20

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func random(seed uint64, size int) []byte {
	data := make([]byte, size)
	_, _ = mathrand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)}).Read(data)
	return data
}

// disk is a sparse snapshot in memory.
type disk struct {
	size   int64
	layer  string
	blocks map[int64][]byte
	// written has the blocks that changed since the disk that this one was made of.
	written map[int64]bool
	// grain is the unit in which Changed knows of changes.
	grain   int64
	read    atomic.Int64
	confirm error
}

func newDisk(size int64) *disk {
	return &disk{size: size, layer: rand.Text(), blocks: map[int64][]byte{}, written: map[int64]bool{}, grain: blockSize}
}

func fullDisk(seed uint64, size int) *disk { return newDisk(int64(size)).write(0, random(seed, size)) }

func (d *disk) next() *disk {
	next := newDisk(d.size)
	next.blocks = maps.Clone(d.blocks)
	return next
}

// write takes whole blocks, but for the last.
func (d *disk) write(off int64, data []byte) *disk {
	for part := range slices.Chunk(data, blockSize) {
		d.blocks[off/blockSize], d.written[off/blockSize] = append(part, make([]byte, blockSize-len(part))...), true
		off += blockSize
	}
	return d
}

func (d *disk) trim(off, length int64) *disk {
	for i := off / blockSize; i < (off+length)/blockSize; i++ {
		delete(d.blocks, i)
		d.written[i] = true
	}
	return d
}

func (d *disk) Size() int64 { return d.size }

func (d *disk) Read(p []byte, off int64) error {
	if off+int64(len(p)) > d.size {
		return fmt.Errorf("a read at %d goes past the end", off)
	}
	d.read.Add(int64(len(p)))
	for len(p) > 0 {
		from := d.blocks[off/blockSize]
		if from == nil {
			from = zeroBlock[:]
		}
		n := copy(p, from[off%blockSize:])
		p, off = p[n:], off+int64(n)
	}
	return nil
}

func runOf[V any](set map[int64]V, grain, off, length int64) (run int64, in bool, err error) {
	has := func(off int64) bool {
		for i := range grain / blockSize {
			if _, ok := set[off/grain*grain/blockSize+i]; ok {
				return true
			}
		}
		return false
	}
	if in = has(off); in || length < int64(len(set))*blockSize {
		for run = grain - off%grain; run < length && has(off+run) == in; {
			run += grain
		}
		return min(run, length), in, nil
	}
	for i := range set {
		if at := i * blockSize / grain * grain; at > off {
			length = min(length, at-off)
		}
	}
	return length, false, nil
}

func (d *disk) Mapped(off, length int64) (int64, bool, error) {
	return runOf(d.blocks, blockSize, off, length)
}

func (d *disk) Changed(off, length int64) (int64, bool, error) {
	return runOf(d.written, d.grain, off, length)
}

func (d *disk) Confirm(context.Context) error { return d.confirm }

func (d *disk) info(name string) Info {
	volume, snapshot, _ := strings.Cut(name, "@")
	return Info{Volume: volume, VolumeID: "id of " + volume, Snapshot: snapshot, Layer: d.layer, SectorSize: 512}
}

// matches reads all that either side has mapped.
func (d *disk) matches(image *Image) error {
	if image.Size() != d.size {
		return fmt.Errorf("the size is %d, not %d", image.Size(), d.size)
	}
	for off := int64(0); off < d.size; {
		run, mapped, err := image.Mapped(off, d.size-off)
		if err != nil {
			return err
		}
		own, ownMapped, _ := d.Mapped(off, run)
		if !mapped {
			run = own
		}
		if mapped || ownMapped {
			run = min(run, mib)
			got, want := make([]byte, run), make([]byte, run)
			if mapped {
				err = image.Read(got, off)
			}
			if _ = d.Read(want, off); err != nil {
				return err
			}
			if !bytes.Equal(got, want) {
				return fmt.Errorf("wrong data within %d bytes at %d", run, off)
			}
		}
		off += run
	}
	return nil
}

// memoryStore keeps objects in a map. Its clock moves only when told to.
type memoryStore struct {
	mu                   sync.Mutex
	data                 map[string][]byte
	stamps               map[string]time.Time
	now                  time.Time
	gets, fetched, taken int
}

func newMemoryStore() *memoryStore {
	return &memoryStore{data: map[string][]byte{}, stamps: map[string]time.Time{}, now: time.Unix(1e9, 0)}
}

func (s *memoryStore) Close() {}

func (s *memoryStore) ReplacesWhole() bool { return true }

func (s *memoryStore) Put(_ context.Context, name string, data []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.data[name], s.stamps[name] = bytes.Clone(data), s.now
	s.taken += len(data)
	return nil
}

func (s *memoryStore) Get(_ context.Context, name string, off int64, p []byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	data, ok := s.data[name]
	if !ok {
		return nil, objects.ErrMissing
	}
	if off == objects.Tail {
		off = int64(max(len(data)-len(p), 0))
	}
	n := copy(p, data[min(int(off), len(data)):])
	s.gets, s.fetched = s.gets+1, s.fetched+n
	return p[:n], nil
}

func (s *memoryStore) Delete(_ context.Context, name string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.data, name)
	return nil
}

// after returns the object that a listing shows next.
func (s *memoryStore) after(prefix, last string) (next objects.Object) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, data := range s.data {
		if strings.HasPrefix(name, prefix) && name > last && (next.Name == "" || name < next.Name) {
			next = objects.Object{Name: name, Size: int64(len(data)), Modified: s.stamps[name]}
		}
	}
	return next
}

func (s *memoryStore) List(_ context.Context, prefix string, visit func(objects.Object) error) (err error) {
	for o := s.after(prefix, ""); o.Name != "" && err == nil; o = s.after(prefix, o.Name) {
		err = visit(o)
	}
	return err
}

func (s *memoryStore) bytes() (sum int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, data := range s.data {
		sum += len(data)
	}
	return sum
}

func (s *memoryStore) names() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.data))
}

// site is a store and its key.
type site struct {
	testing.TB
	*memoryStore
	config conf.Backup
}

func newSite(t testing.TB) *site { return &site{t, newMemoryStore(), s3test.Directory(t)} }

// through is a node that has not seen the store before.
func (s *site) through(store objects.Store) *Repository {
	r := Open(s.config, zap.NewNop())
	r.store = store
	return r
}

func (s *site) node() *Repository { return s.through(s.memoryStore) }

// backUp also returns by how much the store grew.
func (s *site) backUp(name string, d *disk, base *Info) (Info, int) {
	s.Helper()
	before := s.bytes()
	info, err := s.node().Create(s.Context(), d.info(name), d, base, nil)
	check(s, err)
	return info, s.bytes() - before
}

func restores(ctx context.Context, r *Repository, id string, d *disk) error {
	image, err := r.OpenImage(ctx, id)
	if err != nil {
		return err
	}
	defer image.Close()
	return d.matches(image)
}

func (s *site) expect(info Info, d *disk) {
	s.Helper()
	check(s, restores(s.Context(), s.node(), info.ID, d))
	check(s, s.node().Verify(s.Context(), info, nil))
}

func (s *site) delete(all ...Info) {
	s.Helper()
	for _, info := range all {
		check(s, s.node().Delete(s.Context(), info, false))
	}
}

func (s *site) expectEmpty() {
	s.Helper()
	if names := s.names(); len(names) != 1 || !strings.HasPrefix(names[0], keyFolder) {
		s.Fatalf("the store still has %q", names)
	}
}

// hooked calls before ahead of each Put and Get, and fails them if that does.
type hooked struct {
	objects.Store
	before func(verb, name string) error
}

func (h hooked) Put(ctx context.Context, name string, data []byte) error {
	if err := h.before("put", name); err != nil {
		return err
	}
	return h.Store.Put(ctx, name, data)
}

func (h hooked) Get(ctx context.Context, name string, off int64, p []byte) ([]byte, error) {
	if err := h.before("get", name); err != nil {
		return nil, err
	}
	return h.Store.Get(ctx, name, off, p)
}
