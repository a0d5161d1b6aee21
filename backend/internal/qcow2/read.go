package qcow2

import (
	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend/internal/disk"
)

// maxParallel bounds the scattered reads that one request has running.
const maxParallel = 8

// run is a part of a request that one operation can serve.
type run struct {
	source     source
	p          []byte
	off        int64
	fileOffset int64   // with inFile
	entries    []entry // with compressed
}

// split cuts a request, which maps covers, into runs.
func (q *Image) split(maps []mapping, p []byte, off int64) (runs []run) {
	for first := off >> q.clusterBits; len(p) > 0; {
		m := maps[off>>q.clusterBits-first]
		source, n := q.sourceAt(m, off)
		n = min(n, int64(len(p)))
		next := run{source: source, p: p[:n], off: off, fileOffset: m.offset() + off&(q.clusterSize-1)}
		if last := len(runs) - 1; last >= 0 && q.continues(runs[last], next, m.entry) {
			runs[last].p = runs[last].p[:len(runs[last].p)+int(n)]
		} else {
			runs = append(runs, next)
		}
		if last := &runs[len(runs)-1]; source == compressed {
			last.entries = append(last.entries, m.entry)
		}
		p, off = p[n:], off+n
	}
	return runs
}

// continues reports whether next, which e maps, can join the run before it.
func (q *Image) continues(last, next run, e entry) bool {
	switch {
	case last.source != next.source:
		return false
	case next.source == compressed:
		n := len(last.entries)
		start, end := last.entries[n-1].extent(q.clusterBits)
		nextStart, _ := e.extent(q.clusterBits)
		return start < nextStart && nextStart <= end && int64(n+1)*q.clusterSize <= maxInflateRun
	}
	return next.source != inFile || next.fileOffset == last.fileOffset+int64(len(last.p))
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
	return q.readLocked(p, off)
}

func (q *Image) readLocked(p []byte, off int64) error {
	for len(p) > 0 {
		n := q.inSlice(off, int64(len(p)))
		maps, err := q.mappings(off, n)
		if err != nil {
			return err
		}
		if err := q.readRuns(q.split(maps, p[:n], off)); err != nil {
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
	switch r.source {
	case compressed:
		return q.readCompressed(r)
	case zeroed:
		clear(r.p)
		return nil
	case inBacking:
		return readPadded(q.backing, r.p, r.off)
	}
	return readPadded(q.file, r.p, r.fileOffset)
}
