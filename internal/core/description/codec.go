package description

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// A stored description, with numbers in big-endian order:
//
//	0          8         12           20        28
//	+----------+---------+------------+---------+---------------------+---------+
//	| carddvol | version | generation | edition | JSON, in Zstandard  | CRC-32C |
//	+----------+---------+------------+---------+---------------------+---------+
//
// The checksum covers all before it. Later versions keep the first 12 bytes and the checksum.
const (
	magic      = "carddvol"
	version    = 1
	headerSize = 28

	// maxText and maxFields bound the JSON, and so the memory that parsing takes.
	maxText, maxFields = 128 << 20, 4 << 20
	window             = 1 << 20
)

var (
	// ErrDamaged means that a description is not what was written.
	ErrDamaged = errors.New("the pool's description is damaged")
	// ErrNewer means that a later release wrote a description.
	ErrNewer = errors.New("the pool's description was written by a newer cardd; upgrade this one")

	errTooLarge = fmt.Errorf("the volumes take over %d MiB or %d fields to describe; delete snapshots", maxText>>20, maxFields)

	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	compressor = sync.OnceValue(func() *zstd.Encoder {
		encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
			zstd.WithWindowSize(window), zstd.WithSingleSegment(false), zstd.WithEncoderCRC(false)) // the options are valid
		return encoder
	})
)

func fits(text []byte) bool {
	return len(text) <= maxText && bytes.Count(text, []byte(",")) < maxFields
}

// Encode returns the stored form.
func (d Description) Encode() ([]byte, error) {
	text, err := json.Marshal(d)
	if err != nil {
		return nil, err
	}
	if !fits(text) {
		return nil, errTooLarge
	}
	return seal(d.Own.Age, text), nil
}

func seal(age Age, text []byte) []byte {
	stored := be.AppendUint64(be.AppendUint64(be.AppendUint32([]byte(magic), version), age.Generation), age.Edition)
	stored = compressor().EncodeAll(text, stored)
	return be.AppendUint32(stored, crc32.Checksum(stored, castagnoli))
}

// AgeOf checks a stored description without unpacking it.
func AgeOf(stored []byte) (Age, error) {
	end := len(stored) - crc32.Size
	switch {
	case end < len(magic)+4 || string(stored[:len(magic)]) != magic || crc32.Checksum(stored[:end], castagnoli) != be.Uint32(stored[end:]):
		return Age{}, ErrDamaged
	case be.Uint32(stored[8:]) > version:
		return Age{}, ErrNewer
	case be.Uint32(stored[8:]) == 0 || end < headerSize:
		return Age{}, ErrDamaged
	}
	return Age{be.Uint64(stored[12:]), be.Uint64(stored[20:])}, nil
}

// Decode is the inverse of Encode.
func Decode(stored []byte) (*Description, error) {
	age, err := AgeOf(stored)
	if err != nil {
		return nil, err
	}
	unpacker, err := zstd.NewReader(bytes.NewReader(stored[headerSize:len(stored)-crc32.Size]), zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(window))
	if err != nil {
		return nil, err
	}
	defer unpacker.Close()
	var d Description
	if text, err := io.ReadAll(io.LimitReader(unpacker, maxText+1)); err != nil || !fits(text) || json.Unmarshal(text, &d) != nil || d.Own.Age != age {
		return nil, ErrDamaged
	}
	return &d, nil
}

// Newest decodes the newest sound copy, if there is one, and counts those that
// are damaged: any of them may have been newer.
func Newest(copies [][]byte) (newest *Description, damaged int, err error) {
	for _, stored := range copies {
		age, err := AgeOf(stored)
		if err == nil && (newest == nil || newest.Own.Before(age)) {
			var d *Description
			if d, err = Decode(stored); err == nil {
				newest = d
			}
		}
		if errors.Is(err, ErrDamaged) {
			damaged++
		} else if err != nil {
			return nil, damaged, err
		}
	}
	return newest, damaged, nil
}

// DamageWarning is for the user of a description beside which Newest found damaged copies.
func DamageWarning(damaged int) string {
	return fmt.Sprintf("the pool's description is damaged in %d of its copies; if one of them was the newest, the last changes to volumes are missing", damaged)
}
