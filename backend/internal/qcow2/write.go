package qcow2

import (
	"bytes"
	"slices"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// Write stores p. When it returns, the file's tables lead to the data.
func (q *Image) Write(p []byte, off int64) error {
	if err := q.checkWrite(off, int64(len(p))); err != nil {
		return err
	}
	return q.write(p, off)
}

func (q *Image) write(p []byte, off int64) error {
	for len(p) > 0 {
		n := q.inSlice(off, int64(len(p)))
		done, err := q.writeLocked(p[:n], off, false)
		if err == nil && !done {
			_, err = q.writeLocked(p[:n], off, true)
		}
		if err != nil {
			return err
		}
		p, off = p[n:], off+n
	}
	return nil
}

// writeLocked is not done if it needs new clusters and is not exclusive.
func (q *Image) writeLocked(p []byte, off int64, exclusive bool) (done bool, err error) {
	claim, err := q.lock(off, int64(len(p)), exclusive)
	if err != nil {
		return false, err
	}
	defer claim.Unlock()
	entries, err := q.entries(off, int64(len(p)))
	switch {
	case err != nil:
		return false, err
	case !slices.ContainsFunc(entries, func(e entry) bool { return !e.inPlace() }):
		return true, q.writeRuns(entries, p, off)
	case !exclusive:
		return false, nil
	}
	q.allocating <- struct{}{}
	defer func() { <-q.allocating }()
	next := slices.Clone(entries)
	for i, e := range entries {
		if !e.inPlace() {
			next[i] = wantCluster
		}
	}
	return true, q.remap(off, entries, next, func() (bool, error) { return q.fill(entries, next, p, off) })
}

// writeRuns writes the parts of p for which entries have clusters.
func (q *Image) writeRuns(entries []entry, p []byte, off int64) error {
	for _, r := range q.split(entries, p, off) {
		if !r.entries[0].inPlace() {
			continue
		}
		if err := q.file.Write(r.p, q.fileOffset(r)); err != nil {
			return err
		}
	}
	return nil
}

// fill writes p to the clusters of next, with what old showed around it. It
// reports whether a new cluster will hide anything but zeros.
func (q *Image) fill(old, next []entry, p []byte, off int64) (hides bool, err error) {
	direct := slices.Clone(next)
	for i := range old {
		if old[i] == next[i] || old[i].zero() {
			continue
		}
		start := disk.RoundDown(off, q.clusterSize) + int64(i)*q.clusterSize
		from, to := max(start, off), min(start+q.clusterSize, off+int64(len(p)))
		if to-from == q.clusterSize {
			hides = hides || old[i].held() || !q.backingIsZero(start, q.clusterSize)
			continue
		}
		copied, err := q.copyOnWrite(old[i], next[i], p[from-off:to-off], from)
		if err != nil {
			return false, err
		}
		if copied {
			hides, direct[i] = true, 0
		}
	}
	return hides, q.writeRuns(direct, p, off)
}

// copyOnWrite writes a whole cluster, unless old shows only zeros.
func (q *Image) copyOnWrite(old, next entry, p []byte, off int64) (copied bool, err error) {
	if !old.held() && q.backing == nil {
		return false, nil
	}
	start := disk.RoundDown(off, q.clusterSize)
	buffer := pagebuf.Get(int(q.clusterSize))
	defer buffer.Release()
	if err := q.readRun(run{[]entry{old}, buffer.Bytes, start}); err != nil || allZero(buffer.Bytes) {
		return false, err
	}
	copy(buffer.Bytes[off-start:], p)
	return true, q.file.Write(buffer.Bytes, next.offset())
}

func allZero(p []byte) bool { return p[0] == 0 && bytes.Equal(p[:len(p)-1], p[1:]) }

// wantCluster asks remap for a new cluster. It is no valid entry.
const wantCluster entry = 2

// remap moves clusters of one slice, which the caller has locked, from the
// entries old to next. Once each wantCluster in next has become a cluster of
// zeros, fill (if any) writes the data, and reports whether it hides other data.
func (q *Image) remap(off int64, old, next []entry, fill func() (hides bool, err error)) error {
	if slices.Equal(old, next) {
		return nil
	}
	if err := q.ensureTable(off); err != nil {
		return err
	}
	var wanted []int
	for i, e := range next {
		if e == wantCluster {
			wanted = append(wanted, i)
		}
	}
	fresh, err := q.space.take(len(wanted))
	if err != nil {
		return err
	}
	for n, i := range wanted {
		next[i] = fresh[n]
	}
	hides := false
	if fill != nil {
		hides, err = fill()
	}
	if err == nil && hides {
		// Else a power loss could keep the entry and lose the data.
		err = q.file.Flush()
	}
	if err != nil {
		q.space.drop(fresh)
		return err
	}
	// If this fails the file may name either set of clusters, so both stay counted.
	if err := q.setEntries(off, next); err != nil {
		return err
	}
	var replaced []entry
	for i, e := range old {
		if e != next[i] {
			replaced = append(replaced, e)
		}
	}
	q.space.drop(replaced)
	return q.space.limitDropped()
}
