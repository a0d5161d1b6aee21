package raftdb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/cespare/xxhash/v2"
	"github.com/hashicorp/go-msgpack/v2/codec"
	"github.com/hashicorp/raft"
)

// The buckets logs and conf are laid out as raft-boltdb has them, so that the
// first release can still use the file. It ignores the third, whose one record
// is written with every transaction, big-endian:
//
//	| version 1 | txid 8 | sum 8 |
//
// The sum is the XOR of a hash of each record of the other two. So it also
// notices a record that has gone, such as a vote or the last entry.
const (
	bucketLogs, bucketRecords, bucketChecksum = "logs", "conf", "seal"

	checksumKey                  = "sum"
	checksumVersion, checksumLen = 1, 17
)

type tables map[string]map[string][]byte

// Contents is what a file holds.
type Contents struct {
	tables tables
	sum    uint64
	// Unchecked says that a release without checksums wrote last.
	Unchecked bool
}

// New returns contents that hold only records.
func New(records map[string][]byte) *Contents {
	c := &Contents{tables: tables{bucketLogs: {}, bucketRecords: {}}}
	for key, value := range records {
		c.apply(edit{bucketRecords, key, value})
	}
	return c
}

// Read loads a file, and fails on any damage.
func Read(path string) (*Contents, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	c, err := parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

func parse(data []byte) (*Contents, error) {
	found, txid, err := readBolt(data)
	if err != nil {
		return nil, err
	}
	if found[bucketLogs] == nil || found[bucketRecords] == nil {
		return nil, errLayout
	}
	c := New(found[bucketRecords])
	for key, value := range found[bucketLogs] {
		var entry raft.Log
		if decode(value, &entry) != nil || key != logKey(entry.Index) {
			return nil, errors.New("an entry of its log is damaged")
		}
		c.apply(edit{bucketLogs, key, value})
	}
	switch checksum := found[bucketChecksum][checksumKey]; {
	case len(found) == 2:
		c.Unchecked = true
	case len(checksum) != checksumLen || checksum[0] != checksumVersion:
		return nil, errors.New("its checksum is damaged")
	case binary.BigEndian.Uint64(checksum[9:]) == c.sum:
	case binary.BigEndian.Uint64(checksum[1:]) < txid:
		c.Unchecked = true
	default:
		return nil, errors.New("its checksum is wrong")
	}
	return c, nil
}

func encodeChecksum(txid, sum uint64) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte{checksumVersion}, txid), sum)
}

// edit changes one record. A nil value deletes it.
type edit struct {
	bucket, key string
	value       []byte
}

func (e edit) hash() uint64 {
	if e.value == nil {
		return 0
	}
	h := xxhash.NewWithSeed(uint64(len(e.key)))
	_, _ = h.WriteString(e.bucket + e.key) // it never fails
	_, _ = h.Write(e.value)
	return h.Sum64()
}

// delta is what e does to the sum.
func (c *Contents) delta(e edit) uint64 {
	return e.hash() ^ edit{e.bucket, e.key, c.tables[e.bucket][e.key]}.hash()
}

func (c *Contents) apply(e edit) {
	if c.sum ^= c.delta(e); e.value == nil {
		delete(c.tables[e.bucket], e.key)
	} else {
		c.tables[e.bucket][e.key] = e.value
	}
}

// Records returns all but the log.
func (c *Contents) Records() map[string][]byte { return maps.Clone(c.tables[bucketRecords]) }

// Entries returns the log in order. It has a gap where a snapshot was installed.
func (c *Contents) Entries() []raft.Log {
	logs := c.tables[bucketLogs]
	entries := make([]raft.Log, len(logs))
	for i, key := range slices.Sorted(maps.Keys(logs)) {
		_ = decode(logs[key], &entries[i]) // parse has tried
	}
	return entries
}

func logKey(index uint64) string { return string(binary.BigEndian.AppendUint64(nil, index)) }

// msgpack writes times as raft-boltdb does.
var msgpack = func() *codec.MsgpackHandle {
	h := &codec.MsgpackHandle{}
	h.TimeNotBuiltin = true
	return h
}()

func encode(entry *raft.Log) (data []byte, err error) {
	err = codec.NewEncoderBytes(&data, msgpack).Encode(entry)
	return data, err
}

var plainMsgpack = &codec.MsgpackHandle{}

func decode(data []byte, entry *raft.Log) error {
	return codec.NewDecoderBytes(data, plainMsgpack).Decode(entry)
}
