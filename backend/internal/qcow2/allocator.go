package qcow2

import (
	"slices"
	"sync"
)

const (
	// Reservations double from minBatch to maxBatch bytes. They are holes, so
	// those that a crash leaks make the file longer but take no space.
	minBatch         = 1 << 20
	maxBatch         = 32 << 20
	maxBatchClusters = 4096
	// maxDropped is how many dropped clusters may wait for a flush.
	maxDropped = 16 << 10
)

// allocator hands out and takes back the clusters of the file, by number.
type allocator struct {
	image *Image
	order uint // a refcount has 2^order bits

	mu       sync.Mutex
	blocks   []int64 // the refcount table without its empty end; nil until needed
	lowest   int64   // no cluster before this is free
	reserved []int64 // durably counted and zeroed, and not yet used
	batch    int64

	droppedMu sync.Mutex
	dropped   dropped
}

// dropped lists references that have left the tables, perhaps not yet durably.
type dropped struct {
	clusters []int64
	// compressed clusters share space, which can be punched only when all are gone.
	compressed bool
}

// take returns entries for n clusters of zeros.
func (a *allocator) take(n int) ([]entry, error) {
	if n == 0 {
		return nil, nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	bits := a.image.clusterBits
	if len(a.reserved) < n {
		// Reusing what was dropped keeps the file from growing without end.
		if d := a.takeDropped(); len(d.clusters) > 0 {
			if err := a.image.file.Flush(); err != nil {
				return nil, err
			}
			if err := a.release(d); err != nil {
				return nil, err
			}
		}
		a.batch = min(max(2*a.batch, minBatch), maxBatch)
		more, err := a.reserve(max(int64(n), min(a.batch>>bits, maxBatchClusters)), false)
		if err != nil {
			return nil, err
		}
		a.reserved = append(a.reserved, more...)
	}
	entries := make([]entry, n)
	for i := range entries {
		entries[i] = entry(a.reserved[i]<<bits) | entryOwned
	}
	a.reserved = a.reserved[n:]
	return entries, nil
}

// takeContiguous returns the offset of length bytes of zeros.
func (a *allocator) takeContiguous(length int64) (int64, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	clusters, err := a.reserve((length-1)>>a.image.clusterBits+1, true)
	if err != nil {
		return 0, err
	}
	return clusters[0] << a.image.clusterBits, nil
}

func (a *allocator) reserve(n int64, contiguous bool) ([]int64, error) {
	q := a.image
	clusters, err := a.findFree(n, contiguous)
	if err != nil {
		return nil, err
	}
	if err := a.checkUnused(clusters); err != nil {
		return nil, err
	}
	// A free cluster may hold anything.
	if err := q.punch(clusters); err != nil {
		return nil, err
	}
	end := clusters[n-1] + 1
	if err := q.growFile(end << q.clusterBits); err != nil {
		return nil, err
	}
	if _, err := a.adjust(clusters, +1); err != nil {
		return nil, err
	}
	if !contiguous {
		a.lowest = end
	}
	return clusters, q.file.Flush()
}

// drop gives up the clusters of entries that no table in the file has.
func (a *allocator) drop(entries []entry) {
	for _, e := range entries {
		if e.compressed() {
			start, end := e.extent(a.image.clusterBits)
			a.dropBytes(start, end, true)
		} else if e.offset() != 0 {
			a.dropRange(e.offset(), 1)
		}
	}
}

func (a *allocator) dropRange(off, length int64) { a.dropBytes(off, off+length, false) }

func (a *allocator) dropBytes(start, end int64, compressed bool) {
	a.droppedMu.Lock()
	defer a.droppedMu.Unlock()
	a.dropped.compressed = a.dropped.compressed || compressed
	for c := start >> a.image.clusterBits; start < end && c<<a.image.clusterBits < end; c++ {
		a.dropped.clusters = append(a.dropped.clusters, c)
	}
}

func (a *allocator) takeDropped() (d dropped) {
	a.droppedMu.Lock()
	defer a.droppedMu.Unlock()
	d, a.dropped = a.dropped, d
	return d
}

func (a *allocator) limitDropped() error {
	a.droppedMu.Lock()
	full := len(a.dropped.clusters) >= maxDropped
	a.droppedMu.Unlock()
	if !full {
		return nil
	}
	return a.flush()
}

// flush flushes the file, and then frees what was dropped before. If either
// fails, those clusters leak.
func (a *allocator) flush() error {
	d := a.takeDropped()
	if err := a.image.file.Flush(); err != nil || len(d.clusters) == 0 {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.release(d)
}

func (a *allocator) release(d dropped) error {
	slices.Sort(d.clusters)
	a.lowest = min(a.lowest, d.clusters[0])
	free, err := a.adjust(d.clusters, -1)
	if err != nil || !d.compressed {
		return err
	}
	return a.image.punch(free)
}

func (a *allocator) close() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	d := a.takeDropped()
	d.clusters, a.reserved = append(d.clusters, a.reserved...), nil
	if len(d.clusters) == 0 {
		return nil
	}
	if err := a.image.file.Flush(); err != nil {
		return err
	}
	return a.release(d)
}
