package qcow2

import (
	"bytes"
	"slices"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// maxStreamed is the longest write that takes the rest of its cluster along,
// if it follows on from the write before. Its successors then find their place
// ready, in the image and in the file system.
const maxStreamed = 16 << 10

// Write stores p. When it returns, the file's tables or its log lead to the data.
func (q *Image) Write(p []byte, off int64) error {
	if err := q.checkWrite(off, int64(len(p))); err != nil {
		return err
	}
	return q.write(p, off)
}

func (q *Image) write(p []byte, off int64) error {
	streams := q.lastEnd.Swap(off+int64(len(p))) == off && len(p) <= maxStreamed
	for len(p) > 0 {
		n := q.inSlice(off, min(int64(len(p)), pagebuf.Max))
		done, err := q.writeInPlace(p[:n], off)
		if err == nil && !done {
			err = q.writeFirst(p[:n], off, streams)
		}
		if err != nil {
			return err
		}
		p, off = p[n:], off+n
	}
	return nil
}

// writeInPlace is not done if a mapping would have to change.
func (q *Image) writeInPlace(p []byte, off int64) (done bool, err error) {
	claim, err := q.lock(off, int64(len(p)), false)
	if err != nil {
		return false, err
	}
	defer claim.Unlock()
	maps, err := q.mappings(off, int64(len(p)))
	if err != nil {
		return false, err
	}
	for i, piece := range q.pieces(off, int64(len(p))) {
		if maps[i].withData(q.touched(piece)) != maps[i] {
			return false, nil
		}
	}
	if err := q.log.beforeWriting(p, off, int64(len(p))); err != nil {
		return false, err
	}
	return true, q.writeRuns(maps, p, off)
}

// writeFirst gives p the subclusters that it lacks, and fills them with what they showed around it.
func (q *Image) writeFirst(p []byte, off int64, streams bool) error {
	claim, err := q.lock(off, int64(len(p)), true)
	if err != nil {
		return err
	}
	defer claim.Unlock()
	old, err := q.mappings(off, int64(len(p)))
	if err != nil {
		return err
	}
	if err := q.log.beforeWriting(p, off, int64(len(p))); err != nil {
		return err
	}
	q.allocating <- struct{}{}
	defer func() { <-q.allocating }()
	written := span{off, off + int64(len(p))}
	filled := q.widen(written, old[0], old[len(old)-1], streams)
	c := change{off: off, p: p, old: old, next: slices.Clone(old)}
	for i, piece := range q.pieces(filled.start, filled.end-filled.start) {
		c.next[i] = old[i].withData(q.touched(piece))
	}
	if filled == written {
		return q.remap(c)
	}
	buffer := pagebuf.Get(int(filled.end - filled.start))
	defer buffer.Release()
	around := []span{{filled.start, written.start}, {written.end, filled.end}}
	if filled.end-filled.start <= q.clusterSize {
		around = []span{filled}
	}
	for _, part := range around {
		if err := q.readLocked(part.of(buffer.Bytes, filled.start), part.start); err != nil {
			return err
		}
	}
	// New clusters are zeros already.
	c.overZeros = len(around) == 1 && !slices.ContainsFunc(old, mapping.writable) && allZero(buffer.Bytes)
	if !c.overZeros {
		copy(written.of(buffer.Bytes, filled.start), p)
		c.p, c.off = buffer.Bytes, filled.start
	}
	return q.remap(c)
}

// widen adds to a write what it must fill in its first and its last cluster.
func (q *Image) widen(s span, first, last mapping, streams bool) span {
	unit := func(m mapping, off int64) int64 {
		switch source, _ := q.sourceAt(m, off); {
		case m.held() && !m.writable():
			return q.clusterSize
		case source == inFile:
			return 1
		}
		return q.subSize()
	}
	lastUnit := unit(last, s.end-1)
	if streams && lastUnit == q.subSize() {
		free, _ := q.runIn(last.data, s.end-1)
		s.end += free - 1
	}
	return span{disk.RoundDown(s.start, unit(first, s.start)), disk.RoundUp(s.end, lastUnit)}
}

// writeRuns writes the parts of p for which maps have data.
func (q *Image) writeRuns(maps []mapping, p []byte, off int64) error {
	for _, r := range q.split(maps, p, off) {
		if r.source != inFile {
			continue
		}
		if err := q.file.Write(r.p, r.fileOffset); err != nil {
			return err
		}
	}
	return nil
}

func allZero(p []byte) bool { return p[0] == 0 && bytes.Equal(p[:len(p)-1], p[1:]) }

// change moves clusters of one slice from the mappings old to next, and writes
// p at off, which lies in the first of them. What gains data outside p is zeros.
type change struct {
	off       int64
	p         []byte
	old, next []mapping
	// overZeros says that all that gains data is known to show zeros now.
	overZeros bool
}

// clusterAt is the guest's offset of the change's cluster i.
func (q *Image) clusterAt(c change, i int) int64 {
	return disk.RoundDown(c.off, q.clusterSize) + int64(i)*q.clusterSize
}

// hides reports whether the new mappings without their data could show anything but the old view.
func (q *Image) hides(c change) bool {
	if c.p == nil || c.overZeros {
		return false
	}
	for i, old := range c.old {
		gained := c.next[i].data &^ old.data
		if old != c.next[i] && (old.held() || gained&^old.zeros != 0 && !q.backingIsZero(q.clusterAt(c, i), q.clusterSize)) {
			return true
		}
	}
	return false
}

// remap makes a change to clusters that the caller has locked.
func (q *Image) remap(c change) (err error) {
	if slices.Equal(c.old, c.next) {
		return q.writeRuns(c.next, c.p, c.off)
	}
	if err := q.ensureTable(c.off); err != nil {
		return err
	}
	logged, err := q.log.admit(c)
	if err != nil {
		return err
	}
	defer q.log.distrustAfter(&err)
	fresh, err := q.provide(c.next)
	if err != nil {
		return err
	}
	if err = q.writeRuns(c.next, c.p, c.off); err == nil && !logged && q.hides(c) {
		// Else a power loss could keep the entry and lose the data.
		err = q.file.Flush()
	}
	if err != nil {
		q.space.drop(fresh)
		return err
	}
	// If either fails the file may name both sets of clusters, so both stay counted.
	if logged {
		return q.log.append(c)
	}
	if err := q.setMappings(c.off, c.next); err != nil {
		return err
	}
	var replaced []entry
	for i, m := range c.old {
		if m.entry != c.next[i].entry {
			replaced = append(replaced, m.entry)
		}
	}
	q.space.drop(replaced)
	return q.space.limitDropped()
}

// provide gives each mapping that wants one a cluster of zeros.
func (q *Image) provide(maps []mapping) (fresh []entry, err error) {
	var wanted []int
	for i, m := range maps {
		if m.entry == wantCluster {
			wanted = append(wanted, i)
		}
	}
	if fresh, err = q.space.take(len(wanted)); err != nil {
		return nil, err
	}
	for n, i := range wanted {
		maps[i].entry = fresh[n]
	}
	return fresh, nil
}
