package qcow2

import (
	"errors"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// replay takes over the log of an image that was not closed. It writes nothing,
// so it also serves a reader, and a writer whose storage is full.
func (l *mappingLog) replay(off int64) error {
	if off == 0 {
		return nil
	}
	q := l.image
	buffer := pagebuf.Get(int(q.clusterSize))
	defer buffer.Release()
	if err := readPadded(q.file, buffer.Bytes, off); err != nil {
		return err
	}
	records, err := decodeLog(buffer.Bytes)
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(maxLogParallel)
	for i := range records {
		group.Go(func() error { return q.verify(&records[i]) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	for _, r := range records {
		at := r.cluster << q.clusterBits
		maps, err := q.mappings(at, 1)
		if err != nil {
			return err
		}
		// A record is void if an earlier change to the tables was lost: no flush followed either.
		old := maps[0]
		if q.tableAt(at).offset.Load() == 0 || old.held() && old.entry != r.gained.entry {
			continue
		}
		data := old.data | r.gained.data
		l.apply(r, old, mapping{r.gained.entry, data, (old.zeros | r.gained.zeros) &^ data})
	}
	return nil
}

// verify checks a record, and leaves it the subclusters that arrived whole.
func (q *Image) verify(r *record) error {
	if uint64(r.cluster)>>(q.tableBits-q.clusterBits) >= uint64(len(*q.l1.Load())) || (r.gained.held() || r.isNew) && !r.gained.writable() {
		return corrupt("its log puts cluster %d at %#x", r.cluster, uint64(r.gained.entry))
	}
	if err := q.checkEntry(q.encode(r.gained)); err != nil {
		return err
	}
	// This loads the slice, beside the other records' reads.
	if _, err := q.mappings(r.cluster<<q.clusterBits, 1); err != nil || r.toCheck() == 0 {
		return err
	}
	return q.readSubclusters(r.gained.entry, r.toCheck(), func(sub int64, p []byte) {
		start, named := sub<<q.subBits, r.gained.data>>sub&1 != 0
		sectors := q.sectors(span{start, start + q.subSize()})
		for sector, part := range sectors {
			if (!named || r.has(sector)) && allZero(part.of(p, start)) {
				r.gained.data &^= 1 << sub
				return
			}
		}
		if !named {
			r.gained.data |= 1 << sub
			for sector := range sectors {
				r.add(sector)
			}
		}
	})
}

// Repair ends the log of an image, frees its leaked clusters, and closes file.
func Repair(file disk.Disk) error {
	q, err := Open(file, nil, false)
	if err != nil {
		return errors.Join(err, file.Close())
	}
	if err = q.log.end(); err == nil {
		err = q.Flush()
	}
	// An unknown extension may own clusters.
	if err == nil && len(q.header.Load().unknown) == 0 {
		err = q.dropLeaks()
	}
	return errors.Join(err, q.Close())
}

// maxLeakedCount keeps a damaged refcount from making a repair endless.
const maxLeakedCount = 1 << 12

// dropLeaks drops the references that are counted and that nothing makes.
func (q *Image) dropLeaks() error {
	named, err := q.namedClusters()
	if err != nil {
		return err
	}
	buffer := pagebuf.Get(int(q.clusterSize))
	defer buffer.Release()
	counts, per := refcounts{buffer.Bytes, q.space.order}, q.space.perBlock()
	for cluster := range int64(len(named)) {
		if !q.space.hasBlock(cluster / per) {
			continue
		}
		if cluster%per == 0 {
			if err := readPadded(q.file, buffer.Bytes, q.space.blocks[cluster/per]); err != nil {
				return err
			}
		}
		for n := min(counts.get(cluster%per), maxLeakedCount); n > uint64(named[cluster]); n-- {
			q.space.dropRange(cluster<<q.clusterBits, 1)
		}
	}
	return nil
}

// namedClusters says for each cluster of the file how often the header and the tables name it.
func (q *Image) namedClusters() ([]uint32, error) {
	if err := q.space.loadTable(); err != nil {
		return nil, err
	}
	named := make([]uint32, q.file.Size()>>q.clusterBits)
	name := func(off, length int64) {
		for c := off >> q.clusterBits; c < int64(len(named)) && c<<q.clusterBits < off+length; c++ {
			named[c]++
		}
	}
	h, l1 := q.header.Load(), *q.l1.Load()
	name(0, 1)
	name(h.u64(atL1Offset), 8*int64(len(l1)))
	name(h.u64(atRefTableOffset), q.space.tableSize())
	for _, block := range q.space.blocks {
		name(block, 1)
	}
	for i := range l1 {
		if l1[i].offset.Load() == 0 {
			continue
		}
		name(l1[i].offset.Load(), 1)
		err := q.eachMapping(int64(i), func(_ int64, m mapping) error {
			if m.compressed() {
				start, end := m.extent(q.clusterBits)
				name(start, end-start)
			} else {
				name(m.offset(), 1)
			}
			return q.checkEntry(q.encode(m))
		})
		if err != nil {
			return nil, err
		}
	}
	return named, nil
}
