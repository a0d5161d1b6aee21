package disktier

import (
	"errors"
	"sync"
	"time"

	"go.uber.org/zap"
)

var errHung = errors.New("a read passed its deadline")

// Has reports, from memory, whether Get is likely to find the block.
func (t *Tier) Has(key Key, minVersion uint64) bool {
	a := t.address(key)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed || t.reads.open(t.now) {
		return false
	}
	slot, ok := t.index.find(a)
	return ok && t.index.entries[slot].version() >= minVersion
}

// get is one call of Get.
type get struct {
	first Key
	seed  uint64

	mu    sync.Mutex
	p     []byte // nil once the caller has left
	found []bool
}

// run is blocks that are neighbours both in the request and on the disk.
type run struct {
	block, slot int
	entries     []entry
}

// Get reads the consecutive blocks from first into p, each if the tier has it
// at minVersions[i] or later. It leaves the rest of p untouched, and returns
// within a deadline whatever the disk does.
func (t *Tier) Get(first Key, minVersions []uint64, p []byte) (found []bool) {
	found = make([]bool, len(minVersions))
	g := &get{first: first, p: p, found: found}
	if runs := t.plan(g, minVersions); len(runs) > 0 {
		inTime := t.readRuns(g, runs)
		t.readers.Done()
		if !inTime {
			g.mu.Lock()
			g.p = nil
			g.mu.Unlock()
			t.readFailed(errHung, tolerated, &t.stats.Timeouts)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, hit := range found {
		if hit {
			t.stats.Hits++
		} else {
			t.stats.Misses++
		}
	}
	return found
}

// plan copies the blocks that are still queued, and returns the reads for the
// others. If there are any, the caller is counted in t.readers.
func (t *Tier) plan(g *get, minVersions []uint64) (runs []run) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed || t.reads.open(t.now) {
		return nil
	}
	g.seed = t.seed.Load()
	for i, version := range minVersions {
		key := g.first
		key.Block += int64(i)
		slot, ok := t.index.find(t.address(key))
		if !ok || t.index.entries[slot].version() < version {
			continue
		}
		t.index.states[slot] |= referenced
		if t.index.states[slot]&writing != 0 {
			if e, block := &t.index.entries[slot], t.queued[slot]; e.sum() == blockSum(g.seed, key, e.version(), block) {
				copy(g.p[i*t.blockSize:], block)
				g.found[i] = true
			}
			continue
		}
		if len(runs) == 0 || !runs[len(runs)-1].continues(i, slot, readBytes/t.blockSize) {
			runs = append(runs, run{block: i, slot: slot})
		}
		last := &runs[len(runs)-1]
		last.entries = append(last.entries, t.index.entries[slot])
	}
	if len(runs) > 0 {
		t.readers.Add(1)
	}
	return runs
}

func (r run) continues(block, slot, limit int) bool {
	n := len(r.entries)
	return n < limit && block == r.block+n && slot == r.slot+n
}

func (t *Tier) readRuns(g *get, runs []run) (inTime bool) {
	timer := time.NewTimer(t.deadline)
	defer timer.Stop()
	done := make(chan struct{}, len(runs))
	for _, r := range runs {
		select {
		case buffer := <-t.buffers:
			t.readers.Go(func() {
				t.readRun(g, r, buffer)
				t.buffers <- buffer
				done <- struct{}{}
			})
		case <-timer.C:
			return false
		}
	}
	for range runs {
		select {
		case <-done:
		case <-timer.C:
			return false
		}
	}
	return true
}

func (t *Tier) readRun(g *get, r run, buffer []byte) {
	if _, err := t.device.ReadAt(buffer[:len(r.entries)*t.blockSize], t.slotOffset(r.slot)); err != nil {
		t.discard(r)
		t.readFailed(err, 1, &t.stats.Errors)
		return
	}
	var corrupt int64
	for i := range r.entries {
		key, e, block := g.first, &r.entries[i], buffer[i*t.blockSize:][:t.blockSize]
		key.Block += int64(r.block + i)
		if e.sum() != blockSum(g.seed, key, e.version(), block) {
			corrupt += t.discard(run{slot: r.slot + i, entries: r.entries[i : i+1]})
			continue
		}
		g.mu.Lock()
		if g.p != nil {
			copy(g.p[(r.block+i)*t.blockSize:], block)
			g.found[r.block+i] = true
		}
		g.mu.Unlock()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stats.Corrupt += corrupt
	t.reads.succeed(t.now)
}

// discard forgets the blocks of a run, except those replaced during the read.
func (t *Tier) discard(r run) (blocks int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i, e := range r.entries {
		if slot := r.slot + i; t.index.marks[slot] != 0 && t.index.entries[slot] == e && t.index.states[slot]&writing == 0 {
			t.index.remove(slot)
			blocks++
		}
	}
	return blocks
}

func (t *Tier) readFailed(err error, weight int, counter *int64) {
	t.mu.Lock()
	*counter++
	t.relabel = true // the file may have been truncated
	opened := t.reads.fail(t.now, weight)
	t.mu.Unlock()
	if opened {
		t.log.Warn("the cache disk fails reads; resting it", zap.Error(err))
	}
}
