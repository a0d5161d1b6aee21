package cluster

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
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

// cutRecord returns the first record, or nil if it is not whole.
func cutRecord(data []byte) (record, rest []byte) {
	if len(data) < 8 {
		return nil, data
	}
	length, sum := uint64(binary.BigEndian.Uint32(data)), binary.BigEndian.Uint32(data[4:])
	if length == 0 || length > uint64(len(data)-8) || crc32.ChecksumIEEE(data[8:][:length]) != sum {
		return nil, data
	}
	return data[8:][:length], data[8+length:]
}

// parseMirror returns the state that the intact start of data describes, and
// how many bytes follow that.
func parseMirror(data []byte) (state *catalog.State, unread int, err error) {
	state = catalog.Empty()
	for first := true; ; first = false {
		var record []byte
		if record, data = cutRecord(data); record == nil {
			return state, len(data), nil
		}
		var change *catalog.Change
		if first {
			state, err = catalog.DecodeState(record)
		} else if change, err = catalog.DecodeChange(record); err == nil {
			state, _ = state.Apply(change)
		}
		if err != nil {
			return nil, 0, err
		}
	}
}

// load fails only for a newer format. Whatever else is amiss, Raft makes up for.
func (m *mirror) load(log *zap.Logger) (*catalog.State, error) {
	data, readErr := os.ReadFile(m.path)
	state, unread, err := parseMirror(data)
	if errors.Is(err, catalog.ErrNewerFormat) {
		return nil, fmt.Errorf("%s: %w", m.path, err)
	}
	if err != nil || unread > 0 || readErr != nil && !errors.Is(readErr, fs.ErrNotExist) {
		log.Warn("a copy of the catalog is damaged or cut short; the rest comes from the log", zap.String("file", m.path))
	}
	return cmp.Or(state, catalog.Empty()), nil
}

// record stores state, which changes led to. There are none after a jump.
func (m *mirror) record(state *catalog.State, changes []applied) error {
	var framed []byte
	for _, change := range changes {
		framed = append(framed, frameRecord(change.encoded)...)
	}
	if m.room -= len(framed); len(framed) > 0 && m.file != nil && m.room > 0 {
		if _, err := m.file.Write(framed); err == nil {
			return nil
		}
	}
	return m.rewrite(state)
}

func (m *mirror) rewrite(state *catalog.State) error {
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

// keepMirror follows the state until stop is closed. It runs by itself, so that
// a disk that hangs holds up no change.
func (r *replica) keepMirror(m *mirror, saved uint64, stop <-chan struct{}) {
	defer m.close()
	var retry <-chan time.Time
	for stopping := false; ; {
		changed := r.changed.Next()
		if state, changes := r.after(saved); state.Revision > saved {
			err := m.record(state, changes)
			if err == nil {
				saved, retry = state.Revision, nil
			} else {
				if retry == nil {
					r.log.Warn("cannot save the catalog for a restart without quorum", zap.Error(err))
				}
				changed, retry = nil, time.After(time.Second)
			}
		}
		if stopping {
			if m.file != nil {
				_ = m.file.Sync() // a lost tail only makes the state older
			}
			return
		}
		select {
		case <-changed:
		case <-retry:
		case <-stop:
			stopping = true
		}
	}
}
