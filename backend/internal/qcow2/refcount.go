package qcow2

import (
	"fmt"
	"slices"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// maxCountedPastEnd allows for clusters that a crashed QEMU counted and never
// wrote, and keeps a hostile table from making the search for space endless.
const maxCountedPastEnd = 1 << 30

// refcounts is one or more refcount blocks. A count of a byte or more is
// big-endian; smaller ones fill each byte from its lowest bit.
type refcounts struct {
	p     []byte
	order uint
}

func (r refcounts) get(i int64) (count uint64) {
	bit, width := i<<r.order, int64(1)<<r.order
	if width < 8 {
		return uint64(r.p[bit/8]>>(bit%8)) & (1<<width - 1)
	}
	for _, b := range r.p[bit/8 : (bit+width)/8] {
		count = count<<8 | uint64(b)
	}
	return count
}

func (r refcounts) set(i int64, count uint64) {
	bit, width := i<<r.order, int64(1)<<r.order
	if width < 8 {
		r.p[bit/8] = r.p[bit/8]&^((1<<width-1)<<(bit%8)) | byte(count)<<(bit%8)
		return
	}
	for at := (bit+width)/8 - 1; at >= bit/8; at-- {
		r.p[at], count = byte(count), count>>8
	}
}

// perBlock is how many clusters one refcount block counts: a region.
func (a *allocator) perBlock() int64 { return a.image.clusterSize * 8 >> a.order }

// tableSize is the length of the refcount table in bytes.
func (a *allocator) tableSize() int64 {
	return a.image.header.Load().u32(atRefTableClusters) * a.image.clusterSize
}

func (a *allocator) loadTable() error {
	q := a.image
	if err := q.broken.Load(); err != nil {
		return *err
	}
	if a.blocks != nil {
		return nil
	}
	var blocks []int64
	err := q.readTable(q.header.Load().u64(atRefTableOffset), a.tableSize()/8, func(i int64, e entry) error {
		if e == 0 {
			return nil
		}
		if e&^entryOffset != 0 {
			return corrupt("an entry of its refcount table is %#x", uint64(e))
		}
		blocks = append(append(blocks, make([]int64, i-int64(len(blocks)))...), e.offset())
		return q.checkCluster(e.offset())
	})
	if err == nil {
		a.blocks = blocks
	}
	return err
}

func (a *allocator) hasBlock(region int64) bool {
	return region < int64(len(a.blocks)) && a.blocks[region] != 0
}

// findFree returns the lowest n free clusters, which all have a refcount block.
func (a *allocator) findFree(n int64, contiguous bool) (found []int64, err error) {
	if err := a.loadTable(); err != nil {
		return nil, err
	}
	buffer := pagebuf.Get(int(a.image.clusterSize))
	defer buffer.Release()
	counts, per := refcounts{buffer.Bytes, a.order}, a.perBlock()
	for cluster := a.lowest; ; {
		region := cluster / per
		if !a.hasBlock(region) {
			room := int64(0)
			if contiguous && region >= int64(len(a.blocks)) {
				room = n
			}
			if err := a.addBlocks(region, room); err != nil {
				return nil, err
			}
		}
		if err := a.image.file.Read(buffer.Bytes, a.blocks[region]); err != nil {
			return nil, err
		}
		for ; cluster < (region+1)*per; cluster++ {
			if counts.get(cluster%per) == 0 {
				if found = append(found, cluster); int64(len(found)) == n {
					return found, nil
				}
			} else if cluster<<a.image.clusterBits > a.image.file.Size()+maxCountedPastEnd {
				return nil, corrupt("it counts clusters far past the end of the file")
			} else if contiguous {
				found = found[:0]
			}
		}
	}
}

// checkUnused keeps wrong refcounts from costing the image its tables.
func (a *allocator) checkUnused(clusters []int64) error {
	q, h := a.image, a.image.header.Load()
	overlaps := func(off, length int64) bool {
		i, _ := slices.BinarySearch(clusters, off>>q.clusterBits)
		return off != 0 && i < len(clusters) && clusters[i]<<q.clusterBits < off+length
	}
	used := clusters[0] == 0 || overlaps(h.u64(atL1Offset), 8*h.u32(atL1Entries)) || overlaps(h.u64(atRefTableOffset), a.tableSize())
	used = used || overlaps(h.log, 1)
	for _, block := range a.blocks {
		used = used || overlaps(block, 1)
	}
	l1 := *q.l1.Load()
	for i := range l1 {
		used = used || overlaps(l1[i].offset.Load(), 1)
	}
	if used {
		return corrupt("a cluster in use is counted as free; repair it with qemu-img check -r all")
	}
	return nil
}

// adjust adds delta to the count of each of clusters, which ascend and may
// repeat. It returns those that became free.
func (a *allocator) adjust(clusters []int64, delta int64) (free []int64, err error) {
	if err := a.loadTable(); err != nil {
		return nil, err
	}
	buffer := pagebuf.Get(int(a.image.clusterSize))
	defer buffer.Release()
	counts, per := refcounts{buffer.Bytes, a.order}, a.perBlock()
	for len(clusters) > 0 {
		region := clusters[0] / per
		n, _ := slices.BinarySearch(clusters, (region+1)*per)
		if !a.hasBlock(region) {
			return nil, corrupt("cluster %d is in use and has no refcount", clusters[0])
		}
		start := disk.RoundDown(clusters[0]%per<<a.order/8, sectorSize)
		end := disk.RoundUp(clusters[n-1]%per<<a.order/8+1, sectorSize)
		if err := a.image.file.Read(buffer.Bytes[start:end], a.blocks[region]+start); err != nil {
			return nil, err
		}
		for _, cluster := range clusters[:n] {
			count := counts.get(cluster % per)
			if count == 0 && delta < 0 {
				return nil, corrupt("cluster %d is in use and counted as free", cluster)
			}
			if counts.set(cluster%per, count+uint64(delta)); count+uint64(delta) == 0 {
				free = append(free, cluster)
			}
		}
		if err := a.image.file.Write(buffer.Bytes[start:end], a.blocks[region]+start); err != nil {
			return nil, err
		}
		clusters = clusters[n:]
	}
	return free, nil
}

// addBlocks starts a region that has no refcount block, and so is wholly free:
//
//	new refcount blocks | a new refcount table, if needed | room free clusters
//
// The blocks count themselves and the table, and take effect in one atomic
// write: of a table entry, or else of the header.
func (a *allocator) addBlocks(region, room int64) error {
	q, per := a.image, a.perBlock()
	blocks, tableSize := int64(1), int64(0)
	for ; ; blocks++ {
		if need := 8 * (region + blocks); blocks > 1 || need > a.tableSize() {
			if need > maxRefTableBytes {
				return fmt.Errorf("%w: the qcow2 refcount table is full", disk.ErrNoSpace)
			}
			tableSize = min(disk.RoundUp(max(2*need, a.tableSize()), q.clusterSize), maxRefTableBytes)
		}
		if blocks+tableSize>>q.clusterBits+room <= blocks*per {
			break
		}
	}
	counts := refcounts{make([]byte, blocks<<q.clusterBits+tableSize), a.order}
	clusters := make([]int64, len(counts.p)>>q.clusterBits)
	for i := range int64(len(clusters)) {
		clusters[i] = region*per + i
		counts.set(i, 1)
	}
	if err := a.checkUnused(clusters); err != nil {
		return err
	}
	start := clusters[0] << q.clusterBits
	next := append(slices.Clone(a.blocks), make([]int64, max(region+blocks-int64(len(a.blocks)), 0))...)
	for i := range blocks {
		next[region+i] = start + i<<q.clusterBits
	}
	if table := counts.p[blocks<<q.clusterBits:]; len(table) > 0 {
		for i, block := range next {
			be.PutUint64(table[8*i:], uint64(block))
		}
	}
	if err := q.growFile(start + int64(len(counts.p))); err != nil {
		return err
	}
	if err := q.file.Write(counts.p, start); err != nil {
		return err
	}
	if err := a.linkBlocks(region, start, start+blocks<<q.clusterBits, tableSize); err != nil {
		return err
	}
	a.blocks = next
	return nil
}

// linkBlocks switches to the new table, or with none, enters block in the old.
func (a *allocator) linkBlocks(region, block, table, tableSize int64) error {
	q := a.image
	old, oldSize := q.header.Load().u64(atRefTableOffset), a.tableSize()
	if tableSize == 0 {
		if err := q.file.Flush(); err != nil {
			return err
		}
		if err := q.file.Write(be.AppendUint64(nil, uint64(block)), old+8*region); err != nil {
			return err
		}
		// The next block's entry must not outlive this one.
		return q.file.Flush()
	}
	err := q.editHeader(func(fixed []byte) {
		be.PutUint64(fixed[atRefTableOffset:], uint64(table))
		be.PutUint32(fixed[atRefTableClusters:], uint32(tableSize>>q.clusterBits))
	})
	if err == nil {
		a.dropRange(old, oldSize)
	}
	return err
}
