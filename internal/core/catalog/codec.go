package catalog

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
)

// States and changes are stored and sent alike:
//
//	0       1        2
//	+-------+--------+--------------------+---------+
//	| kind  | format | JSON of the record | CRC-32C
//	+-------+--------+--------------------+---------+
//
// The kind is 'S' or 'C'. The checksum covers all before it, and format 1 has
// none. A release that adds a field raises the format, because an older one
// would silently drop it.
const (
	// NewestFormat is the last format that this release reads and writes.
	NewestFormat = 2
	kindState    = 'S'
	kindChange   = 'C'
)

var (
	// ErrNewerFormat means that a later release of cardd wrote the data.
	ErrNewerFormat = errors.New("written by a newer cardd; upgrade this node")
	// ErrDamaged means that a record is not what was written.
	ErrDamaged = errors.New("catalog record is damaged")

	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Encode returns the stored form of the state.
func (s *State) Encode() ([]byte, error) {
	if s.Upgraded() {
		return encode(kindState, s.Format, s)
	}
	folded, err := s.fold()
	if err != nil {
		return nil, err
	}
	return encode(kindState, s.Format, folded)
}

// Encode returns the stored form of a change that a Tx made.
func (c *Change) Encode() ([]byte, error) {
	if c.Format >= 2 {
		return encode(kindChange, c.Format, c)
	}
	folded, err := c.fold()
	if err != nil {
		return nil, err
	}
	return encode(kindChange, c.Format, folded)
}

// DecodeState is the inverse of State.Encode.
func DecodeState(data []byte) (*State, error) {
	folded, err := decode(kindState, data, &foldedState{State: *Empty()})
	if err != nil {
		return nil, err
	}
	return folded.unfold(), nil
}

// DecodeChange returns a change to apply.
func DecodeChange(data []byte) (*Change, error) {
	folded, err := decode(kindChange, data, &foldedChange{})
	if err != nil {
		return nil, err
	}
	return folded.unfold(), nil
}

func encode(kind byte, format int, record any) ([]byte, error) {
	body, err := json.Marshal(record)
	if err != nil {
		return nil, fmt.Errorf("encode catalog: %w", err)
	}
	data := append([]byte{kind, byte(max(format, 1))}, body...)
	if format < 2 {
		return data, nil
	}
	return binary.BigEndian.AppendUint32(data, crc32.Checksum(data, castagnoli)), nil
}

func decode[T any](kind byte, data []byte, record *T) (*T, error) {
	if len(data) < 2 || data[0] != kind || data[1] == 0 {
		return nil, fmt.Errorf("%w: bad header", ErrDamaged)
	}
	// Every later format ends in this checksum too, so damage cannot pass for one.
	if data[1] > 1 {
		end := len(data) - crc32.Size
		if end < 2 || crc32.Checksum(data[:end], castagnoli) != binary.BigEndian.Uint32(data[end:]) {
			return nil, fmt.Errorf("%w: wrong checksum", ErrDamaged)
		}
		data = data[:end]
	}
	if data[1] > NewestFormat {
		return nil, fmt.Errorf("catalog has format %d and this cardd reads up to %d: %w", data[1], NewestFormat, ErrNewerFormat)
	}
	if err := json.Unmarshal(data[2:], record); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return record, nil
}
