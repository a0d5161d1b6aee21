package main

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"

	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/logstore"
)

// A block holds one value, but must cost enough for a journal to grow long. So
// an owner sees it as scale.weight times MinCost bytes, and a holder as that
// many pieces of blockBytes, each of which costs MinCost.

func (w *world) blockCost() int64 { return w.scale.weight * journal.MinCost }

func (w *world) extentOf(block int, v value) journal.Extent {
	off, data := int64(block)*w.blockCost(), make([]byte, w.blockCost())
	binary.BigEndian.PutUint32(data, uint32(v))
	return journal.Extent{Off: off, End: off + w.blockCost(), Data: data}
}

func (w *world) blockOf(e journal.Extent) (int, value) {
	if e.End-e.Off != w.blockCost() {
		panic("the owner has split a block: " + e.String())
	}
	return int(e.Off / w.blockCost()), value(binary.BigEndian.Uint32(e.Data))
}

// heldAt is where a block begins for a holder.
func (w *world) heldAt(block int) int64 { return int64(block) * w.scale.weight * blockBytes }

func (w *world) encode(log uint64, b journal.Batch) []byte {
	var pieces []journal.Extent
	for _, e := range b.Changes {
		block, _ := w.blockOf(e)
		for off := w.heldAt(block); off < w.heldAt(block+1); off += blockBytes {
			pieces = append(pieces, journal.Extent{Off: off, End: off + blockBytes, Data: e.Data[:blockBytes]})
		}
	}
	b.Changes = pieces
	return logstore.Encode(nil, b, checksum(log))
}

// dirtyBlock is what a log has for one block.
type dirtyBlock struct {
	block int
	value value
}

// decode reads a holder's answer to q.
func (w *world) decode(log uint64, answer []byte, q logstore.Query) (found []dirtyBlock, next int64, err error) {
	parts, next, err := logstore.ParseParts(bytes.Clone(answer), q)
	for i, part := range parts {
		e, err := part.Open(checksum(log))
		if err != nil {
			return nil, 0, err
		}
		this := dirtyBlock{int(e.Off / w.heldAt(1)), value(binary.BigEndian.Uint32(e.Data))}
		if int64(i)%w.scale.weight == 0 {
			found = append(found, this)
		}
		if this != found[len(found)-1] || int64(len(parts))%w.scale.weight != 0 {
			w.broken("", "rule 1: a holder of log %x has part of a write to block %d", log, this.block)
		}
	}
	return found, next, err
}

// checksum is a cipher.AEAD that hides nothing.
type checksum uint64

func (checksum) NonceSize() int { return 12 }
func (checksum) Overhead() int  { return 16 }

func (c checksum) Seal(dst, nonce, plain, header []byte) []byte {
	sum := uint32(c)
	for _, p := range [][]byte{nonce, plain, header} {
		sum = crc32.Update(sum, castagnoli, p)
	}
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(append(dst, plain...), uint64(c)), uint64(sum))
}

func (c checksum) Open(dst, nonce, sealed, header []byte) ([]byte, error) {
	plain := sealed[:len(sealed)-c.Overhead()]
	if !bytes.Equal(c.Seal(make([]byte, 0, len(sealed)), nonce, plain, header), sealed) {
		return nil, journal.ErrForged
	}
	return append(dst, plain...), nil
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)
