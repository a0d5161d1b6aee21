package qcow2

import (
	"slices"

	"github.com/cardd/cardd/backend/internal/disk"
)

// Trim makes the range read as zeros, and frees the clusters wholly inside it.
func (q *Image) Trim(off, length int64) error {
	if err := q.checkWrite(off, length); err != nil {
		return err
	}
	// What seems a hole may hold a write that failed, which a replay would find.
	if err := q.log.resolveDoubt(); err != nil {
		return err
	}
	return q.trim(off, length)
}

func (q *Image) trim(off, length int64) error {
	for length > 0 {
		n, mapped, err := q.mapped(off, length)
		if err != nil {
			return err
		}
		inCluster := min(length, q.clusterSize-off&(q.clusterSize-1))
		switch {
		case !mapped && n >= inCluster:
			// Zeros already. Stop at a cluster's start, so that the next goes whole.
			n = max(inCluster, disk.RoundDown(off+n, q.clusterSize)-off)
		case inCluster < q.clusterSize:
			if n = min(inCluster, q.subSize()-off&(q.subSize()-1)); n == q.subSize() {
				n = disk.RoundDown(inCluster, q.subSize())
			}
			err = q.trimPart(off, n)
		default:
			n = q.inSlice(off, disk.RoundDown(length, q.clusterSize))
			err = q.trimClusters(off, n)
		}
		if err != nil {
			return err
		}
		off, length = off+n, length-n
	}
	return nil
}

// trimPart zeroes less than one cluster: whole subclusters, or a part of one.
// Those that have data keep their place, as holes.
func (q *Image) trimPart(off, length int64) error {
	claim, err := q.lock(off, length, true)
	if err != nil {
		return err
	}
	old, err := q.mappings(off, length)
	subs := q.touched(span{off, off + length})
	if err == nil && (old[0].held() && !old[0].writable() || length < q.subSize() && old[0].data&subs == 0) {
		claim.Unlock()
		return disk.WriteZeros(q.write, off, length)
	}
	defer claim.Unlock()
	if err != nil {
		return err
	}
	if err := q.log.beforeWriting(nil, off, length); err != nil {
		return err
	}
	for at, end := off, off+length; at < end; {
		n, hasData := q.runIn(old[0].data, at)
		if n = min(n, end-at); hasData {
			if err := q.file.Trim(old[0].offset()+at&(q.clusterSize-1), n); err != nil {
				return err
			}
		}
		at += n
	}
	next := old[0]
	next.zeros |= subs &^ next.data
	return q.remap(change{off: off, old: old, next: []mapping{next}})
}

func (q *Image) trimClusters(off, length int64) (err error) {
	claim, err := q.lock(off, length, true)
	if err != nil {
		return err
	}
	defer claim.Unlock()
	old, err := q.mappings(off, length)
	if err != nil {
		return err
	}
	next := slices.Clone(old)
	var holes []int64
	for i, m := range old {
		switch {
		case m.writable() && !q.zeroFlag: // version 2 keeps the cluster, as a hole
		case m.held() || q.backing != nil:
			next[i] = q.withZeros(mapping{}, q.whole)
		}
		if m.writable() {
			holes = append(holes, m.offset()>>q.clusterBits)
		}
	}
	if err := q.log.beforeWriting(nil, off, length); err != nil {
		return err
	}
	defer q.log.distrustAfter(&err)
	// Punching comes first, while no other write can be given these clusters.
	// Whichever entry a crash leaves, it leads to the old data or to zeros.
	slices.Sort(holes)
	if err := q.punch(holes); err != nil {
		return err
	}
	return q.remap(change{off: off, old: old, next: next})
}

// punch zeroes clusters of the file, given by number in ascending order.
func (q *Image) punch(clusters []int64) error {
	for len(clusters) > 0 {
		n := 1
		for n < len(clusters) && clusters[n] == clusters[n-1]+1 {
			n++
		}
		off := clusters[0] << q.clusterBits
		if length := min(int64(n)<<q.clusterBits, q.file.Size()-off); length > 0 {
			if err := q.file.Trim(off, length); err != nil {
				return err
			}
		}
		clusters = clusters[n:]
	}
	return nil
}
