package catalog

import (
	"encoding/json"
	"errors"
	"fmt"
)

// States and changes are stored and sent alike:
//
//	0       1         2
//	+-------+---------+------------------+
//	| kind  | version | JSON of the record
//	+-------+---------+------------------+
//
// The kind is 'S' or 'C'. A release that adds a field raises the version,
// because an older one would silently drop it.
const (
	formatVersion = 1
	kindState     = 'S'
	kindChange    = 'C'
)

// ErrNewerFormat means that a later release of cardd wrote the data.
var ErrNewerFormat = errors.New("written by a newer cardd; upgrade this node")

// Encode returns the stored form of the state.
func (s *State) Encode() ([]byte, error) { return encode(kindState, s) }

// Encode returns the stored form of the change.
func (c *Change) Encode() ([]byte, error) { return encode(kindChange, c) }

// DecodeState is the inverse of State.Encode.
func DecodeState(data []byte) (*State, error) { return decode(kindState, data, Empty()) }

// DecodeChange is the inverse of Change.Encode.
func DecodeChange(data []byte) (*Change, error) { return decode(kindChange, data, &Change{}) }

func encode(kind byte, record any) ([]byte, error) {
	body, err := json.Marshal(record)
	if err != nil {
		return nil, fmt.Errorf("encode catalog: %w", err)
	}
	return append([]byte{kind, formatVersion}, body...), nil
}

func decode[T any](kind byte, data []byte, record *T) (*T, error) {
	if len(data) < 2 || data[0] != kind || data[1] == 0 {
		return nil, errors.New("catalog record is damaged: bad header")
	}
	if data[1] > formatVersion {
		return nil, fmt.Errorf("catalog has format %d and this cardd reads up to %d: %w", data[1], formatVersion, ErrNewerFormat)
	}
	if err := json.Unmarshal(data[2:], record); err != nil {
		return nil, fmt.Errorf("catalog record is damaged: %w", err)
	}
	return record, nil
}
