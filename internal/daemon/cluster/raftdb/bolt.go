package raftdb

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/fnv"
)

// bbolt trusts its file: a damaged one makes it panic, fault or loop, or fall
// back to the transaction before the last without a word. So the file is read
// here, with every offset checked. The layout is that of bbolt's page.go and
// db.go, in the host's byte order:
//
//	page:   | id 8 | flags 2 | count 2 | overflow 4 | elements, 16 bytes each ...
//	meta:   | magic 4 | version 4 | page size 4 | flags 4 | root 8 | sequence 8 | free list 8 | pages 8 | txid 8 | FNV-1a 8 |
//	branch: | position 4 | key size 4 | page 8 |
//	leaf:   | flags 4 | position 4 | key size 4 | value size 4 |
//	bucket: | root 8 | sequence 8 | if root is 0, its one page
const (
	boltMagic              = 0xED0CDAED
	pageHeader, elementLen = 16, 16
	metaLen, bucketHeader  = 64, 16
	branchPage, leafPage   = 1, 2
	maxDepth               = 32
)

var (
	order     = binary.NativeEndian
	errLayout = errors.New("its pages are damaged or cut short")
)

type boltFile struct {
	data     []byte
	pageSize uint64
	visited  map[uint64]bool
}

// readBolt returns the buckets of a bbolt file, and its last transaction's number.
func readBolt(data []byte) (buckets tables, txid uint64, err error) {
	f := boltFile{data: data, visited: map[uint64]bool{}}
	var root uint64
	for i := range uint64(2) {
		if i*f.pageSize+pageHeader+metaLen > uint64(len(data)) {
			return nil, 0, errLayout
		}
		meta, sum := data[i*f.pageSize+pageHeader:][:metaLen], fnv.New64a()
		sum.Write(meta[:metaLen-8])
		f.pageSize = uint64(order.Uint32(meta[8:]))
		if order.Uint32(meta) != boltMagic || sum.Sum64() != order.Uint64(meta[metaLen-8:]) || f.pageSize < 512 {
			return nil, 0, errLayout
		}
		if this := order.Uint64(meta[48:]); this >= txid {
			txid, root = this, order.Uint64(meta[16:])
		}
	}
	buckets = tables{}
	err = f.walk(f.page(root), 0, func(name, bucket []byte) error {
		if len(bucket) < bucketHeader {
			return errLayout
		}
		page, table := bucket[bucketHeader:], map[string][]byte{}
		if id := order.Uint64(bucket); id != 0 {
			page = f.page(id)
		}
		buckets[string(name)] = table
		return f.walk(page, 0, func(key, value []byte) error {
			table[string(key)] = bytes.Clone(value)
			return nil
		})
	})
	return buckets, txid, err
}

// page returns the file from that page on, or nil. No page belongs in two places.
func (f *boltFile) page(id uint64) []byte {
	if id >= uint64(len(f.data))/f.pageSize || f.visited[id] || order.Uint64(f.data[id*f.pageSize:]) != id {
		return nil
	}
	f.visited[id] = true
	return f.data[id*f.pageSize:]
}

func (f *boltFile) walk(page []byte, depth int, visit func(key, value []byte) error) error {
	if len(page) < pageHeader || depth > maxDepth {
		return errLayout
	}
	kind, count := order.Uint16(page[8:]), int(order.Uint16(page[10:]))
	if kind != branchPage && kind != leafPage || pageHeader+count*elementLen > len(page) {
		return errLayout
	}
	var used uint64
	for i := range count {
		element := page[pageHeader+i*elementLen:]
		if kind == branchPage {
			if err := f.walk(f.page(order.Uint64(element[8:])), depth+1, visit); err != nil {
				return err
			}
			continue
		}
		key := uint64(order.Uint32(element[4:]))
		value := key + uint64(order.Uint32(element[8:]))
		end := value + uint64(order.Uint32(element[12:]))
		if used += end - key; end > uint64(len(element)) || used > uint64(len(page)) {
			return errLayout
		}
		if err := visit(element[key:value], element[value:end]); err != nil {
			return err
		}
	}
	return nil
}
