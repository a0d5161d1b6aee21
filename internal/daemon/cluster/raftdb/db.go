// Package raftdb is Raft's log and vote, and a node's own records, in one
// checksummed bbolt file.
//
// The file is checked and read once. From then on memory answers every read, so
// later damage reaches nobody, and a file that fails can be written anew.
package raftdb

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

const (
	// Reserve is the space that the file holds in advance, for when its disk is full.
	Reserve    = 4 << 20
	retryPause = 200 * time.Millisecond
)

var (
	// Raft knows this error by its text.
	errNotFound  = errors.New("not found")
	errAbandoned = errors.New("the node is stopping")
)

// DB is a raft.LogStore and a raft.StableStore. Raft panics if it cannot store
// its Raft term, so its writes do not fail: they wait until the disk works again.
type DB struct {
	path      string
	abandoned chan struct{}
	abandon   sync.Once
	// waiting is when the write of Raft's that is under way began.
	waiting atomic.Pointer[time.Time]
	failure atomic.Pointer[error]

	// writing is held through I/O, and mu never is.
	writing sync.Mutex
	bolt    *bbolt.DB
	// seen is the file as the last write left it.
	seen   os.FileInfo
	closed bool

	mu       sync.RWMutex
	contents *Contents
}

// Open makes path hold contents, and takes them over.
func Open(path string, contents *Contents) (*DB, error) {
	db := &DB{path: path, contents: contents, abandoned: make(chan struct{})}
	return db, db.write()
}

// guarded turns bbolt's panics, and faults in its mapping, into errors.
func guarded(call func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if problem := recover(); problem != nil {
			err = fmt.Errorf("the file is damaged: %v", problem)
		}
	}()
	return call()
}

func (db *DB) openBolt(path string) error {
	return guarded(func() (err error) {
		db.bolt, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second})
		return err
	})
}

// attach prefers a new file, which has no flaw in the parts that Read skips. On
// a full disk the old one has to do.
func (db *DB) attach() error {
	err := db.rewrite()
	if err == nil {
		return nil
	}
	if onDisk, readErr := Read(db.path); readErr != nil || onDisk.sum != db.contents.sum {
		return err
	}
	return db.openBolt(db.path)
}

func (db *DB) rewrite() (err error) {
	next := db.path + ".new"
	defer func() {
		if err != nil {
			db.detach()
			_ = os.Remove(next) // the next attempt empties it
		}
	}()
	var all []edit
	for bucket, table := range db.contents.tables {
		for _, key := range slices.Sorted(maps.Keys(table)) {
			all = append(all, edit{bucket, key, table[key]})
		}
	}
	if err := os.WriteFile(next, nil, 0o600); err != nil {
		return err
	}
	if err := db.openBolt(next); err != nil {
		return err
	}
	if err := db.commit(all, db.contents.sum); err != nil {
		return err
	}
	// A file with its reserve is not given up for one without.
	if _, missing := os.Stat(db.path); db.reserve(next) != nil && missing == nil {
		if onDisk, err := Read(db.path); err == nil && onDisk.sum == db.contents.sum {
			return unix.ENOSPC
		}
	}
	if err := os.Rename(next, db.path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(db.path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

func (db *DB) detach() {
	if bolt := db.bolt; bolt != nil {
		db.bolt, db.seen = nil, nil
		closed := make(chan struct{})
		go func() {
			defer close(closed)
			_ = guarded(bolt.Close) // every transaction was synced
		}()
		select {
		case <-closed:
		case <-time.After(time.Second): // a panic may have left its lock held
		}
	}
}

func (db *DB) commit(edits []edit, sum uint64) error {
	return guarded(func() error {
		return db.bolt.Update(func(tx *bbolt.Tx) (err error) {
			buckets := map[string]*bbolt.Bucket{}
			for _, name := range []string{bucketLogs, bucketRecords, bucketChecksum} {
				if buckets[name], err = tx.CreateBucketIfNotExists([]byte(name)); err != nil {
					return err
				}
			}
			for _, e := range edits {
				if e.value == nil {
					err = buckets[e.bucket].Delete([]byte(e.key))
				} else {
					err = buckets[e.bucket].Put([]byte(e.key), e.value)
				}
				if err != nil {
					return err
				}
			}
			return buckets[bucketChecksum].Put([]byte(checksumKey), encodeChecksum(uint64(tx.ID()), sum))
		})
	})
}

// tampered reports whether the file was removed, replaced or cut short since the last look.
func (db *DB) tampered() bool {
	last := db.seen
	db.seen, _ = os.Stat(db.path) // nil says it all
	return last != nil && (db.seen == nil || !os.SameFile(last, db.seen) || db.seen.Size() < last.Size())
}

// write makes edits to different records durable, and only then visible.
func (db *DB) write(edits ...edit) (err error) {
	db.writing.Lock()
	defer db.writing.Unlock()
	if db.closed {
		return errAbandoned
	}
	sum := db.contents.sum
	for _, e := range edits {
		sum ^= db.contents.delta(e)
	}
	if db.tampered() {
		db.detach()
	}
	if db.bolt == nil {
		err = db.attach()
	}
	if err == nil && len(edits) > 0 {
		err = db.commit(edits, sum)
	}
	if err != nil {
		db.detach()
		return fmt.Errorf("write %s: %w", db.path, err)
	}
	db.tampered()
	db.mu.Lock()
	defer db.mu.Unlock()
	for _, e := range edits {
		db.contents.apply(e)
	}
	return nil
}

// insist repeats a write until it succeeds, or Abandon is called.
func (db *DB) insist(edits ...edit) error {
	began := time.Now()
	for {
		db.waiting.CompareAndSwap(nil, &began)
		err := db.write(edits...)
		if err == nil {
			db.waiting.CompareAndSwap(&began, nil)
			db.failure.Store(nil)
			return nil
		}
		db.failure.Store(&err)
		select {
		case <-db.abandoned:
			return errAbandoned
		case <-time.After(retryPause):
		}
	}
}

// Stuck says why a write of Raft's has waited for longer than limit, or is nil.
func (db *DB) Stuck(limit time.Duration) error {
	if began := db.waiting.Load(); began == nil || time.Since(*began) < limit {
		return nil
	}
	if err := db.failure.Load(); err != nil {
		return *err
	}
	return fmt.Errorf("a write to %s hangs", db.path)
}

func (db *DB) reserve(path string) error {
	var size int64
	if err := guarded(func() error { return db.bolt.View(func(tx *bbolt.Tx) error { size = tx.Size(); return nil }) }); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE, 0, size+Reserve); errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
		return fmt.Errorf("reserve space for %s: %w", db.path, err)
	}
	return nil // a file system that cannot reserve goes without
}

// Maintain tops up the Reserve. It first writes the file anew, and says so, if
// that is gone or, with scrub, differs from memory.
func (db *DB) Maintain(scrub bool) (rewritten bool, err error) {
	db.writing.Lock()
	defer db.writing.Unlock()
	if db.closed {
		return false, nil
	}
	if rewritten = db.tampered(); scrub && !rewritten {
		onDisk, err := Read(db.path)
		rewritten = err != nil || onDisk.sum != db.contents.sum
	}
	if rewritten {
		db.detach()
	}
	if db.bolt == nil {
		if err := db.attach(); err != nil {
			return false, fmt.Errorf("write %s: %w", db.path, err)
		}
	}
	return rewritten, db.reserve(db.path)
}

// Abandon ends the waiting of Raft's writes. A Raft term or a vote is then lost in
// silence, so nothing that Raft says may leave the node any more.
func (db *DB) Abandon() { db.abandon.Do(func() { close(db.abandoned) }) }

// Close waits for a write that hangs.
func (db *DB) Close() {
	db.Abandon()
	db.writing.Lock()
	defer db.writing.Unlock()
	db.closed = true
	db.detach()
}

// Records returns all but the log.
func (db *DB) Records() map[string][]byte {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.contents.Records()
}

// Put stores a record, and fails if the disk does.
func (db *DB) Put(key string, value []byte) error { return db.write(edit{bucketRecords, key, value}) }

// Keep stores a record, and waits for as long as the disk fails.
func (db *DB) Keep(key string, value []byte) error {
	if old, err := db.Get([]byte(key)); err == nil && bytes.Equal(old, value) {
		return nil
	}
	return db.insist(edit{bucketRecords, key, append([]byte{}, value...)})
}

// Set implements raft.StableStore.
func (db *DB) Set(key, value []byte) error {
	_ = db.Keep(string(key), value) // see Abandon
	return nil
}

// Get implements raft.StableStore.
func (db *DB) Get(key []byte) ([]byte, error) {
	db.mu.RLock()
	defer db.mu.RUnlock()
	if value, ok := db.contents.tables[bucketRecords][string(key)]; ok {
		return bytes.Clone(value), nil
	}
	return nil, errNotFound
}

// SetUint64 implements raft.StableStore.
func (db *DB) SetUint64(key []byte, value uint64) error {
	return db.Set(key, binary.BigEndian.AppendUint64(nil, value))
}

// GetUint64 implements raft.StableStore.
func (db *DB) GetUint64(key []byte) (uint64, error) {
	value, err := db.Get(key)
	if err != nil {
		return 0, err
	}
	if len(value) != 8 {
		return 0, fmt.Errorf("%s: the record %s is damaged", db.path, key)
	}
	return binary.BigEndian.Uint64(value), nil
}

// Extent returns the log's first and last index, or zeros, and its size in bytes.
func (db *DB) Extent() (first, last uint64, size int) {
	db.mu.RLock()
	defer db.mu.RUnlock()
	for key, value := range db.contents.tables[bucketLogs] {
		index := binary.BigEndian.Uint64([]byte(key))
		if first == 0 || index < first {
			first = index
		}
		last, size = max(last, index), size+len(value)
	}
	return first, last, size
}

// FirstIndex implements raft.LogStore.
func (db *DB) FirstIndex() (uint64, error) {
	first, _, _ := db.Extent()
	return first, nil
}

// LastIndex implements raft.LogStore.
func (db *DB) LastIndex() (uint64, error) {
	_, last, _ := db.Extent()
	return last, nil
}

// GetLog implements raft.LogStore.
func (db *DB) GetLog(index uint64, entry *raft.Log) error {
	db.mu.RLock()
	data := db.contents.tables[bucketLogs][logKey(index)]
	db.mu.RUnlock()
	if data == nil {
		return raft.ErrLogNotFound
	}
	return decode(data, entry)
}

// StoreLog implements raft.LogStore.
func (db *DB) StoreLog(entry *raft.Log) error { return db.StoreLogs([]*raft.Log{entry}) }

// StoreLogs implements raft.LogStore.
func (db *DB) StoreLogs(entries []*raft.Log) error {
	edits := make([]edit, len(entries))
	for i, entry := range entries {
		data, err := encode(entry)
		if err != nil {
			return err
		}
		edits[i] = edit{bucketLogs, logKey(entry.Index), data}
	}
	return db.insist(edits...)
}

// DeleteRange implements raft.LogStore.
func (db *DB) DeleteRange(first, last uint64) error {
	var edits []edit
	db.mu.RLock()
	for key := range db.contents.tables[bucketLogs] {
		if key >= logKey(first) && key <= logKey(last) {
			edits = append(edits, edit{bucketLogs, key, nil})
		}
	}
	db.mu.RUnlock()
	return db.insist(edits...)
}
