package logstore

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"math"
	"slices"

	"github.com/cardd/cardd/internal/core/journal"
)

// A batch for a holder with an index, big-endian:
//
//	| version 1 | flushed 8 | piece ... |
//	piece: | offset 8 | length 4 | kind 1 | count 2 | data and its tag, for a write |
//
// Each piece is encrypted by itself with AES-GCM under the log's key, so that a
// read needs little more than its own bytes. The nonce is the batch's number
// and the count of its writes so far, and the tag covers the piece's header too.
// The holder sees where the changes are, but not what they are.
const (
	batchVersion = 2
	batchHeader  = 9
	pieceHeader  = 15
	tagSize      = 16
	kindWrite    = 1
	kindTrim     = 2

	maxPiece, maxTrim = 32 << 10, 1 << 31
)

var errMalformed = errors.New("the batch is malformed")

// nonce never begins with four zeros, as that of a batch of version 1 does.
func nonce(number uint64, header []byte) []byte {
	p := append(make([]byte, 0, 12), 1, 0, header[13], header[14])
	return binary.BigEndian.AppendUint64(p, number)
}

// Encode appends b to dst.
func Encode(dst []byte, b journal.Batch, key cipher.AEAD) []byte {
	var count uint16 // a batch has at most 1 MiB of cost and one more change
	dst = binary.BigEndian.AppendUint64(append(dst, batchVersion), b.Flushed)
	for _, change := range b.Changes {
		kind, most := byte(kindWrite), int64(maxPiece)
		if change.Data == nil {
			kind, most = kindTrim, maxTrim
		}
		for off := change.Off; off < change.End; off += most {
			e, at := change.Clip(off, off+most), len(dst)
			dst = slices.Grow(dst, pieceHeader+len(e.Data)+tagSize)
			dst = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(dst, uint64(e.Off)), uint32(e.End-e.Off))
			if dst = binary.BigEndian.AppendUint16(append(dst, kind), count); kind == kindWrite {
				header := [pieceHeader]byte(dst[at:])
				dst, count = key.Seal(dst, nonce(b.Number, header[:]), e.Data, header[:]), count+1
			}
		}
	}
	return dst
}

// piece is the header of one, which begins at byte at of its batch.
type piece struct {
	off    int64
	length uint32
	// size is that of a write with its header and tag, and zero for a trim.
	at, size int
}

func parsePiece(p []byte) (c piece, ok bool) {
	if len(p) < pieceHeader {
		return c, false
	}
	c = piece{off: int64(binary.BigEndian.Uint64(p)), length: binary.BigEndian.Uint32(p[8:])}
	if p[12] == kindWrite && c.length <= maxPiece {
		c.size = pieceHeader + int(c.length) + tagSize
	}
	return c, c.off >= 0 && c.length > 0 && c.off <= math.MaxInt64-1-int64(c.length) && c.size <= len(p) && (c.size > 0 || p[12] == kindTrim)
}

func (c piece) cost() int64 { return int64(max(journal.MinCost, c.size-pieceHeader-tagSize)) }

func parseBatch(p []byte) (pieces []piece, err error) {
	if len(p) < batchHeader || p[0] != batchVersion {
		return nil, errMalformed
	}
	for at := batchHeader; at < len(p); {
		c, ok := parsePiece(p[at:])
		if !ok {
			return nil, errMalformed
		}
		c.at, at = at, at+max(pieceHeader, c.size)
		pieces = append(pieces, c)
	}
	return pieces, nil
}

// Decode is the inverse of Encode. It decrypts in place.
func Decode(p []byte, number uint64, key cipher.AEAD) (b journal.Batch, err error) {
	pieces, err := parseBatch(p)
	if err != nil || binary.BigEndian.Uint64(p[1:]) >= number {
		return b, journal.ErrForged
	}
	b = journal.Batch{Number: number, Flushed: binary.BigEndian.Uint64(p[1:])}
	for _, c := range pieces {
		e, err := Part{c.off, c.off + int64(c.length), number, p[c.at:][:c.size]}.Open(key)
		if err != nil {
			return b, err
		}
		b.Changes = append(b.Changes, e)
	}
	return b, nil
}

// Part is what a log has from Off to End: all or some of a piece of batch
// Number. A trim has no Piece.
type Part struct {
	Off, End int64
	Number   uint64
	Piece    []byte
}

// Open decrypts the part in place.
func (p Part) Open(key cipher.AEAD) (journal.Extent, error) {
	if len(p.Piece) == 0 {
		return journal.Extent{Off: p.Off, End: p.End}, nil
	}
	c, ok := parsePiece(p.Piece)
	end := c.off + int64(c.length)
	if !ok || c.size != len(p.Piece) || p.Off < c.off || p.End > end || p.Off >= p.End {
		return journal.Extent{}, journal.ErrForged
	}
	sealed := p.Piece[pieceHeader:]
	data, err := key.Open(sealed[:0], nonce(p.Number, p.Piece), sealed, p.Piece[:pieceHeader])
	if err != nil {
		return journal.Extent{}, journal.ErrForged
	}
	return journal.Extent{Off: c.off, End: end, Data: data}.Clip(p.Off, p.End), nil
}
