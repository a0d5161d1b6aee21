// Package disktier caches clean blocks in a local file or block device.
// Whatever goes wrong with that disk is a miss.
package disktier

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"
)

const (
	queueBytes   = 32 << 20 // blocks that wait to be written
	scratchBytes = 1 << 20  // index pages on their way to or from the disk
	readBuffers  = 32       // reads in flight
	readBytes    = 128 << 10
)

// Key names a block. Lineage 0 is a sealed layer.
type Key struct {
	Layer   [16]byte
	Lineage uint64
	Block   int64
}

// Config describes a tier. A zero Size is that of the existing file or device;
// the other numbers have defaults.
type Config struct {
	Path                                  string
	Size                                  int64
	BlockSize, Associativity, Consecutive int
	Logger                                *zap.Logger
}

// Stats describes a tier. Capacity, Used and Queued are bytes; the counters
// are blocks, except Errors and Timeouts, which are operations.
type Stats struct {
	Capacity, Used, Queued                  int64
	Hits, Misses, Written, Dropped, Corrupt int64
	Errors, Timeouts                        int64
	Offline                                 bool
}

// Tier is safe for concurrent use.
type Tier struct {
	geometry
	device   device
	file     *file
	unusable error // why it was closed from the start
	log      *zap.Logger
	now      func() time.Time
	deadline time.Duration // for a read; Drop and Close wait five times as long
	seed     atomic.Uint64 // changes under mu
	memory   []byte
	scratch  []byte        // the writer's
	buffers  chan []byte   // for reads
	wake     chan struct{} // there is work for the writer
	stop     chan struct{}
	released chan struct{}
	readers  sync.WaitGroup

	mu            sync.Mutex
	closed        bool
	index         index
	free          [][]byte       // queue buffers
	queued        map[int][]byte // by slot, until written
	queue         []int          // slots that the writer has not taken yet
	relabel       bool           // the labels are to be written
	commit        *commit        // asked for and not yet begun
	reads, writes breaker
	stats         Stats
}

// Open formats the path if it is missing, blank or a cache of another
// geometry, and otherwise loads its index.
func Open(c Config) (*Tier, error) { return open(c, func(d device) device { return d }) }

func open(c Config, wrap func(device) device) (_ *Tier, err error) {
	c.BlockSize = cmp.Or(c.BlockSize, 4096)
	c.Associativity = cmp.Or(c.Associativity, 1024)
	c.Consecutive = cmp.Or(c.Consecutive, 64)
	f, err := openFile(c.Path, c.BlockSize%pageSize == 0)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			f.Close()
		}
	}()
	if c.Size = cmp.Or(c.Size, f.size); c.Size > f.size && !f.regular {
		return nil, fmt.Errorf("the device has only %d bytes: lower cache.disk.size", f.size)
	}
	g, err := newGeometry(c)
	if err != nil {
		return nil, err
	}
	t, err := newTier(g, wrap(f), cmp.Or(c.Logger, zap.NewNop()).With(zap.String("cache_disk", c.Path)))
	if err != nil {
		return nil, err
	}
	t.file = f
	seed, warm, err := f.identify(g, t.scratch)
	if errors.Is(err, ErrForeign) {
		_ = unix.Munmap(t.memory)
		return nil, err
	}
	if !warm {
		seed = rand.Uint64()
	}
	t.seed.Store(seed)
	if err == nil {
		err = f.claim(g.size)
	}
	if err == nil {
		// No block may reach the disk before the label that says whose it is.
		err = t.writeLabels(seed)
	}
	if err != nil {
		t.closed, t.unusable = true, err
		t.release()
		return t, nil
	}
	if warm {
		t.loadIndex()
	}
	go t.runWriter()
	return t, nil
}

func newTier(g geometry, d device, log *zap.Logger) (*Tier, error) {
	blocks := min(max(queueBytes/g.blockSize, 1), g.slots())
	read := max(readBytes, g.blockSize)
	memory, err := allocate(scratchBytes + readBuffers*read + blocks*g.blockSize + g.slots()*indexBytes)
	if err != nil {
		return nil, err
	}
	t := &Tier{
		geometry: g, device: d, log: log, now: time.Now, deadline: time.Second, memory: memory,
		buffers: make(chan []byte, readBuffers), wake: make(chan struct{}, 1),
		stop: make(chan struct{}), released: make(chan struct{}), queued: map[int][]byte{},
	}
	carve := func(n int) (part []byte) {
		part, memory = memory[:n:n], memory[n:]
		return part
	}
	t.scratch = carve(scratchBytes)
	for range readBuffers {
		t.buffers <- carve(read)
	}
	for range blocks {
		t.free = append(t.free, carve(g.blockSize))
	}
	t.index = newIndex(g, memory)
	return t, nil
}

func (t *Tier) loadIndex() {
	const batch = scratchBytes / pageSize
	for first := 0; first < t.pages(); first += batch {
		n, _ := t.device.ReadAt(t.scratch[:min(batch, t.pages()-first)*pageSize], t.pageOffset(first))
		for i := range n / pageSize {
			t.index.decodePage(t.scratch[i*pageSize:], first+i, t.seed.Load())
		}
	}
}

// Drop forgets a layer, in every lineage. It reports whether the disk confirmed
// that in time; if not, the writer keeps trying.
func (t *Tier) Drop(layer [16]byte) (durable bool) {
	const stride = 1 << 16 // slots for each hold of the lock
	hash := layerHash(layer)
	for first := 0; first < t.slots(); first += stride {
		t.mu.Lock()
		for slot := first; !t.closed && slot < min(first+stride, t.slots()); slot++ {
			if t.index.marks[slot] != 0 && t.index.entries[slot].layer() == hash {
				t.index.remove(slot)
			}
		}
		t.mu.Unlock()
	}
	return t.Sync()
}

// DropAll is Drop for every layer.
func (t *Tier) DropAll() (durable bool) {
	t.mu.Lock()
	if !t.closed {
		clear(t.index.marks)
		t.index.used = 0
		t.seed.Store(rand.Uint64())
		t.relabel = true
	}
	t.mu.Unlock()
	return t.Sync()
}

// Stats returns the current figures.
func (t *Tier) Stats() Stats {
	t.mu.Lock()
	defer t.mu.Unlock()
	s, block := t.stats, int64(t.blockSize)
	s.Capacity, s.Used, s.Queued = int64(t.slots())*block, int64(t.index.used)*block, int64(len(t.queued))*block
	s.Offline = t.closed || t.reads.open(t.now) || t.writes.open(t.now)
	return s
}

// Close writes what is queued and releases the disk. It does not wait long for
// one that hangs, which is then released when its I/O returns.
func (t *Tier) Close() error {
	t.mu.Lock()
	if !t.closed {
		t.closed, t.relabel = true, true
		close(t.stop)
	}
	t.mu.Unlock()
	select {
	case <-t.released:
	case <-time.After(5 * t.deadline):
		t.log.Warn("the cache disk hangs; not waiting for it")
	}
	return nil
}

func (t *Tier) release() {
	t.readers.Wait()
	_ = t.device.Close()
	_ = unix.Munmap(t.memory)
	close(t.released)
}
