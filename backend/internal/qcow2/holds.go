package qcow2

import "github.com/cardd/cardd/backend/internal/disk"

// Holds reports whether this layer itself decides the first run bytes from off.
func (q *Image) Holds(off, length int64) (run int64, held bool, err error) {
	if err := disk.CheckRange(q.Size(), off, length); err != nil || length == 0 {
		return 0, false, err
	}
	return q.holds(off, length)
}

func (q *Image) holds(off, length int64) (run int64, held bool, err error) {
	t := q.tableAt(off)
	if t.offset.Load() == 0 {
		return q.emptyRun(off, length), false, nil
	}
	s, err := q.slice(t, off)
	if err != nil {
		return 0, false, err
	}
	run, held = q.heldRun(s, off, length)
	return run, held, nil
}

// HoldsCached is Holds from memory alone, with no lock and no allocation.
func (q *Image) HoldsCached(off, length int64) (run int64, held, ok bool) {
	if off < 0 || length <= 0 || length > q.Size()-off {
		return 0, false, false
	}
	t := q.tableAt(off)
	if t.offset.Load() == 0 {
		return q.emptyRun(off, length), false, true
	}
	s := q.cachedSlice(t, off)
	if s == nil {
		return 0, false, false
	}
	run, held = q.heldRun(s, off, length)
	return run, held, true
}

// emptyRun measures from off, which has no L2 table, to the next that has one.
func (q *Image) emptyRun(off, length int64) int64 {
	next := (off>>q.tableBits + 1) << q.tableBits
	for next < off+length && q.tableAt(next).offset.Load() == 0 {
		next += 1 << q.tableBits
	}
	return min(length, next-off)
}

func (q *Image) heldRun(s *slice, off, length int64) (run int64, held bool) {
	for i := q.entryIndex(off); run < length && i < q.sliceEntries(); i++ {
		m := q.decode(q.load(s, i))
		n, in := q.runIn(m.data|m.zeros, off+run)
		if run > 0 && in != held {
			break
		}
		if run, held = run+n, in; (off+run)&(q.clusterSize-1) != 0 {
			break
		}
	}
	return min(run, length), held
}

// Mapped describes the whole view, the backing disk included.
func (q *Image) Mapped(off, length int64) (run int64, mapped bool, err error) {
	if err := disk.CheckRange(q.Size(), off, length); err != nil || length == 0 {
		return 0, false, err
	}
	return q.mapped(off, length)
}

func (q *Image) mapped(off, length int64) (run int64, mapped bool, err error) {
	// One cluster's lock keeps the backing disk in place. Beyond that cluster
	// the answer may be overtaken by writes, as any answer may.
	claim, err := q.lock(off, 1, false)
	if err != nil {
		return 0, false, err
	}
	defer claim.Unlock()
	run, held, err := q.holds(off, length)
	if err != nil {
		return 0, false, err
	}
	if !held {
		return q.backingMapped(off, run)
	}
	s, err := q.slice(q.tableAt(off), off)
	if err != nil {
		return 0, false, err
	}
	// Unchecked, since an entry that is not locked may be half stored.
	zerosAt := func(at int64) (int64, bool) { return q.runIn(q.decode(q.load(s, q.entryIndex(at))).zeros, at) }
	n, zeros := zerosAt(off)
	for n < run && (off+n)&(q.clusterSize-1) == 0 {
		more, same := zerosAt(off + n)
		if same != zeros {
			break
		}
		n += more
	}
	return min(run, n), !zeros, nil
}

func (q *Image) backingMapped(off, length int64) (run int64, mapped bool, err error) {
	if q.backing == nil || off >= q.backing.Size() {
		return length, false, nil
	}
	inside := min(length, q.backing.Size()-off)
	mapper, ok := q.backing.(interface {
		Mapped(off, length int64) (int64, bool, error)
	})
	if !ok {
		return inside, true, nil
	}
	if run, mapped, err = mapper.Mapped(off, inside); err == nil && !mapped && run == inside {
		run = length
	}
	return run, mapped, err
}

// backingIsZero is true only if the whole range is known to read as zeros.
func (q *Image) backingIsZero(off, length int64) bool {
	run, mapped, err := q.backingMapped(off, length)
	return err == nil && !mapped && run == length
}
