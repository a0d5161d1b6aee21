package journal

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"math"
	"slices"

	"github.com/cardd/cardd/replication/internal/shelf"
)

// A batch, big-endian, sealed with AES-GCM under the log's own key. The nonce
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

var errForged = errors.New("it returned bytes that were never written")

type batch struct {
	number, flushed uint64
	changes         []extent
}

func nonce(number uint64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 4, 12), number)
}

// request builds, in buffer, the request that appends b to log id.
func (b batch) request(buffer []byte, id uint64, key cipher.AEAD) []byte {
	p := shelf.Request{Op: shelf.Append, Lasting: true, Shard: shelf.AskShare, ID: id, A: b.number, B: b.flushed}.Encode(buffer[:0])
	p = binary.BigEndian.AppendUint64(append(p, batchVersion), b.flushed)
	for _, e := range b.changes {
		kind := byte(kindWrite)
		if e.data == nil {
			kind = kindTrim
		}
		p = binary.BigEndian.AppendUint64(append(p, kind), uint64(e.off))
		p = binary.BigEndian.AppendUint64(p, uint64(e.end-e.off))
		p = append(p, e.data...)
	}
	p = slices.Grow(p, key.Overhead())
	return key.Seal(p[:shelf.HeaderSize], nonce(b.number), p[shelf.HeaderSize:], nil)
}

// openBatches decrypts, in place, the result of a Fetch from number first.
func openBatches(p []byte, first uint64, key cipher.AEAD) ([]batch, error) {
	var batches []batch
	for number := first; len(p) > 0 || number == first; number++ {
		if len(p) < 4 || int64(binary.BigEndian.Uint32(p)) > int64(len(p)-4) {
			return nil, errForged
		}
		sealed := p[4:][:binary.BigEndian.Uint32(p)]
		p = p[4+len(sealed):]
		plain, err := key.Open(sealed[:0], nonce(number), sealed, nil)
		if err != nil {
			return nil, errForged
		}
		b, err := parseBatch(plain, number)
		if err != nil {
			return nil, err
		}
		batches = append(batches, b)
	}
	return batches, nil
}

func parseBatch(p []byte, number uint64) (batch, error) {
	unreadable := errors.New("its journal is in a format that this version of cardd cannot read")
	if len(p) < batchHeader || p[0] != batchVersion {
		return batch{}, unreadable
	}
	b := batch{number: number, flushed: binary.BigEndian.Uint64(p[1:])}
	if b.flushed >= number {
		return batch{}, unreadable
	}
	for p = p[batchHeader:]; len(p) > 0; {
		if len(p) < changeHeader {
			return batch{}, unreadable
		}
		kind, off, length := p[0], int64(binary.BigEndian.Uint64(p[1:])), int64(binary.BigEndian.Uint64(p[9:]))
		p = p[changeHeader:]
		if off < 0 || length <= 0 || length > math.MaxInt64-off {
			return batch{}, unreadable
		}
		e := extent{off: off, end: off + length}
		switch {
		case kind == kindWrite && length <= int64(len(p)):
			e.data, p = p[:length], p[length:]
		case kind != kindTrim:
			return batch{}, unreadable
		}
		b.changes = append(b.changes, e)
	}
	return b, nil
}
