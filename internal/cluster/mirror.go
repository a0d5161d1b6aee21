package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"

	"github.com/cardd/cardd/internal/catalog"
)

// mirror keeps the applied state across a restart. Raft's log cannot: it does
// not say which entries were committed until a quorum is back. The file holds
// one state and the changes after it, each as (big-endian):
//
//	0        4        8
//	+--------+--------+----------------+
//	| length | CRC-32 | catalog record
//	+--------+--------+----------------+
//
// Appends are not synced. A lost tail only makes the state older, and Raft
// brings it up to date.
type mirror struct {
	path string
	file *os.File
	// room is how many bytes may be appended before the file is rewritten.
	room int
}

const (
	mirrorFile    = "catalog"
	mirrorMinRoom = 1 << 20
)

func frameRecord(record []byte) []byte {
	framed := binary.BigEndian.AppendUint32(nil, uint32(len(record)))
	framed = binary.BigEndian.AppendUint32(framed, crc32.ChecksumIEEE(record))
	return append(framed, record...)
}

// parseMirror returns the state that the intact start of data describes.
func parseMirror(data []byte) (*catalog.State, error) {
	state := catalog.Empty()
	for first := true; len(data) >= 8; first = false {
		length, sum := uint64(binary.BigEndian.Uint32(data)), binary.BigEndian.Uint32(data[4:])
		data = data[8:]
		if length == 0 || length > uint64(len(data)) || crc32.ChecksumIEEE(data[:length]) != sum {
			break
		}
		var change *catalog.Change
		var err error
		if first {
			state, err = catalog.DecodeState(data[:length])
		} else if change, err = catalog.DecodeChange(data[:length]); err == nil {
			state, _ = state.Apply(change)
		}
		if err != nil {
			return nil, err
		}
		data = data[length:]
	}
	return state, nil
}

func (m *mirror) load() (*catalog.State, error) {
	data, err := os.ReadFile(m.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	state, err := parseMirror(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", m.path, err)
	}
	return state, nil
}

// record stores state, which change led to. change is nil after a jump.
func (m *mirror) record(state *catalog.State, change []byte) error {
	if m.room -= len(change); change != nil && m.file != nil && m.room > 0 {
		if _, err := m.file.Write(frameRecord(change)); err == nil {
			return nil
		}
	}
	m.close()
	encoded, err := state.Encode()
	if err != nil {
		return err
	}
	if err := replaceFile(m.path, frameRecord(encoded), 0o600); err != nil {
		return err
	}
	m.room = max(len(encoded), mirrorMinRoom)
	m.file, err = os.OpenFile(m.path, os.O_WRONLY|os.O_APPEND, 0)
	return err
}

func (m *mirror) close() {
	if m.file != nil {
		m.file.Close()
		m.file = nil
	}
}
