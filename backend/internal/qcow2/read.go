package qcow2

import (
	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend/internal/disk"
)

// maxParallel bounds the scattered reads that one request has running.
const maxParallel = 8

// run is a part of a request that one operation on the file can serve.
type run struct {
	entries []entry
	p       []byte
	off     int64
}

// fileOffset is where a run of plain clusters lies in the file.
func (q *Image) fileOffset(r run) int64 { return r.entries[0].offset() + r.off&(q.clusterSize-1) }

// split cuts a request, which entries map, into runs.
func (q *Image) split(entries []entry, p []byte, off int64) (runs []run) {
	for len(entries) > 0 {
		n := 1
		for n < len(entries) && q.continues(entries[n-1], entries[n], n) {
			n++
		}
		length := min(int64(len(p)), int64(n)*q.clusterSize-off&(q.clusterSize-1))
		runs = append(runs, run{entries[:n], p[:length], off})
		entries, p, off = entries[n:], p[length:], off+length
	}
	return runs
}

// continues reports whether next can join a run of n clusters that ends in last.
func (q *Image) continues(last, next entry, n int) bool {
	switch {
	case last.compressed() && next.compressed():
		start, end := last.extent(q.clusterBits)
		nextStart, _ := next.extent(q.clusterBits)
		return start < nextStart && nextStart <= end && int64(n+1)*q.clusterSize <= maxInflateRun
	case last.compressed() || next.compressed():
		return false
	case last.zero() || next.zero():
		return last.zero() && next.zero()
	case !last.held() || !next.held():
		return last.held() == next.held()
	}
	return next.offset() == last.offset()+q.clusterSize
}

// Read fills p from this layer and, where it holds nothing, the backing disk.
func (q *Image) Read(p []byte, off int64) error {
	if err := disk.CheckRange(q.Size(), off, int64(len(p))); err != nil {
		return err
	}
	claim, err := q.lock(off, int64(len(p)), false)
	if err != nil {
		return err
	}
	defer claim.Unlock()
	for len(p) > 0 {
		n := q.inSlice(off, int64(len(p)))
		entries, err := q.entries(off, n)
		if err != nil {
			return err
		}
		if err := q.readRuns(q.split(entries, p[:n], off)); err != nil {
			return err
		}
		p, off = p[n:], off+n
	}
	return nil
}

func (q *Image) readRuns(runs []run) error {
	if len(runs) == 1 {
		return q.readRun(runs[0])
	}
	var group errgroup.Group
	group.SetLimit(maxParallel)
	for _, r := range runs {
		group.Go(func() error { return q.readRun(r) })
	}
	return group.Wait()
}

func (q *Image) readRun(r run) error {
	switch first := r.entries[0]; {
	case first.compressed():
		return q.readCompressed(r)
	case first.zero():
		clear(r.p)
		return nil
	case !first.held():
		return readPadded(q.backing, r.p, r.off)
	}
	return readPadded(q.file, r.p, q.fileOffset(r))
}
