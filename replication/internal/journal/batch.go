package journal

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"math"
	"slices"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/logstore"
	"github.com/cardd/cardd/replication/internal/shelf"
)

// A batch for a holder without an index, big-endian, encrypted with AES-GCM under the log's own key. The nonce
// is the batch's number, which binds it to its place.
//
//	| version 1 | flushed 8 | change ... |
//	change: | kind 1 | offset 8 | length 8 | data, for a write |
//
// Every batch up to flushed is durable on the disk.
const (
	batchVersion = 1
	batchHeader  = 9
	changeHeader = 17
	kindWrite    = 1
	kindTrim     = 2
)

func nonce(number uint64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 4, 12), number)
}

// appendRequest builds, in buffer, the request that appends b to log id.
func appendRequest(buffer []byte, b core.Batch, id uint64, key cipher.AEAD) []byte {
	p := shelf.Request{Op: shelf.Append, Lasting: true, Shard: shelf.AskShare, ID: id, A: b.Number, B: b.Flushed}.Encode(buffer[:0])
	p = binary.BigEndian.AppendUint64(append(p, batchVersion), b.Flushed)
	for _, e := range b.Changes {
		kind := byte(kindWrite)
		if e.Data == nil {
			kind = kindTrim
		}
		p = binary.BigEndian.AppendUint64(append(p, kind), uint64(e.Off))
		p = binary.BigEndian.AppendUint64(p, uint64(e.End-e.Off))
		p = append(p, e.Data...)
	}
	p = slices.Grow(p, key.Overhead())
	return key.Seal(p[:shelf.HeaderSize], nonce(b.Number), p[shelf.HeaderSize:], nil)
}

// openBatches decrypts the result of a Fetch from number first.
// Only a node is believed if it says that they are indexed, since not all of such a batch has a tag.
func openBatches(p []byte, first uint64, key cipher.AEAD, fromNode bool) ([]core.Batch, error) {
	var batches []core.Batch
	for number := first; len(p) > 0 || number == first; number++ {
		encrypted, rest, err := logstore.CutBatch(p)
		if err != nil {
			return nil, err
		}
		var b core.Batch
		if plain, forged := key.Open(nil, nonce(number), encrypted, nil); forged == nil {
			b, err = parseBatch(plain, number)
		} else if err = core.ErrForged; fromNode {
			// A node of release f751552 that changes a record drops its word on indexing.
			b, err = logstore.Decode(encrypted, number, key)
		}
		if err != nil {
			return nil, err
		}
		batches, p = append(batches, b), rest
	}
	return batches, nil
}

func parseBatch(p []byte, number uint64) (core.Batch, error) {
	unreadable := errors.New("its journal is in a format that this version of cardd cannot read")
	if len(p) < batchHeader || p[0] != batchVersion {
		return core.Batch{}, unreadable
	}
	b := core.Batch{Number: number, Flushed: binary.BigEndian.Uint64(p[1:])}
	if b.Flushed >= number {
		return core.Batch{}, unreadable
	}
	for p = p[batchHeader:]; len(p) > 0; {
		if len(p) < changeHeader {
			return core.Batch{}, unreadable
		}
		kind, off, length := p[0], int64(binary.BigEndian.Uint64(p[1:])), int64(binary.BigEndian.Uint64(p[9:]))
		p = p[changeHeader:]
		if off < 0 || length <= 0 || length > math.MaxInt64-off {
			return core.Batch{}, unreadable
		}
		e := core.Extent{Off: off, End: off + length}
		switch {
		case kind == kindWrite && length <= int64(len(p)):
			e.Data, p = p[:length], p[length:]
		case kind != kindTrim:
			return core.Batch{}, unreadable
		}
		b.Changes = append(b.Changes, e)
	}
	return b, nil
}
