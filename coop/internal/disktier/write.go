package disktier

import (
	"errors"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"
)

const (
	indexDelay     = 100 * time.Millisecond // how far the stored index trails the data
	writesInFlight = 8
	writeBlocks    = 256 // in one system call
)

// commit is a request that everything so far become durable.
type commit struct {
	done chan struct{}
	err  error
}

// Put queues a copy of one whole block. It never waits for the disk: when the
// queue is full or the disk is failing, the block is dropped.
func (t *Tier) Put(key Key, version uint64, block []byte) {
	if len(block) != t.blockSize {
		return
	}
	a, seed := t.address(key), t.seed.Load()
	e := newEntry(a, blockSum(seed, key, version, block), version)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed || seed != t.seed.Load() {
		return
	}
	if slot, ok := t.index.find(a); ok {
		if t.index.entries[slot].version() >= version {
			return
		}
		t.index.remove(slot)
	}
	if len(t.free) == 0 || t.writes.open(t.now) || t.reads.open(t.now) {
		t.stats.Dropped++
		return
	}
	slot, ok := t.index.vacate(a.set)
	if !ok {
		t.stats.Dropped++
		return
	}
	buffer := t.free[len(t.free)-1]
	t.free = t.free[:len(t.free)-1]
	copy(buffer, block)
	t.index.insert(slot, a.mark, e)
	t.index.states[slot] = writing
	t.queued[slot] = buffer
	if t.queue = append(t.queue, slot); len(t.queue) == 1 {
		t.signal()
	}
}

// Sync reports whether all earlier calls were made durable within a deadline.
func (t *Tier) Sync() bool {
	t.mu.Lock()
	if t.closed {
		t.mu.Unlock()
		return false
	}
	if t.commit == nil {
		t.commit = &commit{done: make(chan struct{})}
	}
	c := t.commit
	t.mu.Unlock()
	t.signal()
	select {
	case <-c.done:
		return c.err == nil
	case <-time.After(5 * t.deadline):
		return false
	}
}

func (t *Tier) signal() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// runWriter does all writing. What arrives during one round is the next batch.
func (t *Tier) runWriter() {
	defer t.release()
	var indexDue <-chan time.Time
	for stopping := false; !stopping; {
		withIndex := false
		select {
		case <-t.wake:
		case <-indexDue:
			indexDue, withIndex = nil, true
		case <-t.stop:
			stopping = true
		}
		t.mu.Lock()
		slots, c := t.queue, t.commit
		t.queue, t.commit = nil, nil
		t.mu.Unlock()

		t.writeSlots(slots)
		var err error
		if withIndex || stopping || c != nil {
			err = t.writeIndex(stopping || c != nil)
		}
		if c != nil {
			c.err = err
			close(c.done)
		}
		if err != nil {
			t.writeFailed(err)
			indexDue = time.After(10 * indexDelay)
		} else if indexDue == nil && len(slots) > 0 {
			indexDue = time.After(indexDelay)
		}
	}
}

// neighbours sorts the numbers and calls do for each run of consecutive ones,
// several at a time. at is where the run starts among the numbers.
func neighbours(numbers []int, do func(at int, run []int) error) error {
	slices.Sort(numbers)
	var group errgroup.Group
	group.SetLimit(writesInFlight)
	for next := 0; next < len(numbers); {
		at, n := next, 1
		for at+n < len(numbers) && n < writeBlocks && numbers[at+n] == numbers[at]+n {
			n++
		}
		group.Go(func() error { return do(at, numbers[at:at+n]) })
		next += n
	}
	return group.Wait()
}

func (t *Tier) writeSlots(slots []int) {
	_ = neighbours(slots, func(_ int, run []int) error {
		buffers := make([][]byte, len(run))
		t.mu.Lock()
		for i, slot := range run {
			buffers[i] = t.queued[slot]
		}
		t.mu.Unlock()
		err := t.device.write(buffers, t.slotOffset(run[0]))
		if err != nil {
			t.writeFailed(err)
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		for _, slot := range run {
			delete(t.queued, slot)
			t.index.states[slot] &^= writing
			t.index.touch(slot)
			if err != nil {
				t.index.remove(slot)
			}
		}
		t.free = append(t.free, buffers...)
		if err != nil {
			t.stats.Dropped += int64(len(run))
		} else {
			t.stats.Written += int64(len(run))
			t.writes.succeed(t.now)
		}
		return nil
	})
}

// writeIndex stores the changed pages. Those that fail stay dirty.
func (t *Tier) writeIndex(durably bool) error {
	t.mu.Lock()
	pages, relabel, seed := slices.Sorted(maps.Keys(t.index.dirty)), t.relabel, t.seed.Load()
	t.index.dirty, t.relabel = map[int]struct{}{}, false
	t.mu.Unlock()
	var err error
	if relabel {
		err = t.writeLabels(seed)
	}
	for batch := range slices.Chunk(pages, scratchBytes/pageSize) {
		if err != nil {
			break
		}
		err = neighbours(batch, func(at int, run []int) error {
			buffer := t.scratch[at*pageSize:][:len(run)*pageSize]
			for i, page := range run {
				t.mu.Lock()
				t.index.encodePage(buffer[i*pageSize:], page, t.seed.Load())
				t.mu.Unlock()
			}
			return t.device.write([][]byte{buffer}, t.pageOffset(run[0]))
		})
	}
	if err == nil && durably {
		err = t.device.sync()
	}
	if err != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.relabel = t.relabel || relabel
		for _, page := range pages {
			t.index.dirty[page] = struct{}{}
		}
	}
	return err
}

func (t *Tier) writeLabels(seed uint64) error {
	label := [][]byte{t.scratch[:pageSize]}
	t.encodeLabel(label[0], seed)
	return errors.Join(t.device.write(label, 0), t.device.write(label, t.size-pageSize), t.device.sync())
}

func (t *Tier) writeFailed(err error) {
	t.mu.Lock()
	t.stats.Errors++
	opened := t.writes.fail(t.now, 1)
	t.mu.Unlock()
	if opened {
		t.log.Warn("the cache disk fails writes; resting it", zap.Error(err))
	}
}
