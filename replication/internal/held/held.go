// Package held keeps the journals that a node holds: on a shelf, which answers
// for them, and in files, which outlive the process.
package held

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/leaf/stall"
	"github.com/cardd/cardd/replication/internal/shelf"
)

const (
	// writeTime is short enough for a refusal to reach an owner that still waits.
	writeTime = time.Second
	// syncTime bounds the work on all files at a start or a stop.
	syncTime = 10 * time.Second

	probeName, probeSize = "probe", 1 << 20
)

// Journals is a shelf whose journals are also in a directory.
type Journals struct {
	*shelf.Shelf
	dir  string
	boot bootID
	log  *zap.Logger
	// fault is set from a failed write until Mend succeeds.
	fault   atomic.Pointer[error]
	mending atomic.Bool
	loaded  atomic.Bool

	mu    sync.Mutex
	files map[uint64]*file
}

// Open puts the whole journals in dir back on s. With no dir, there is only s.
// A directory that fails is a Fault, and no reason not to start.
func Open(s *shelf.Shelf, dir string, log *zap.Logger) *Journals {
	return open(s, dir, thisBoot(), log)
}

func open(s *shelf.Shelf, dir string, boot bootID, log *zap.Logger) *Journals {
	j := &Journals{Shelf: s, dir: dir, boot: boot, log: log, files: map[uint64]*file{}}
	if dir != "" {
		j.mend(j.load)
	}
	return j
}

// thisBoot is never zero. If the kernel does not tell, no later process matches it.
func thisBoot() bootID {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil || len(id) == 0 {
		id = []byte(rand.Text())
	}
	sum := sha256.Sum256(id)
	return bootID(sum[:])
}

func (j *Journals) path(id uint64) string { return filepath.Join(j.dir, fmt.Sprintf("%016x", id)) }

func (j *Journals) load() error {
	if err := os.MkdirAll(j.dir, 0o700); err != nil || j.loaded.Load() {
		return err
	}
	entries, err := os.ReadDir(j.dir)
	for _, entry := range entries {
		if id, notOurs := strconv.ParseUint(entry.Name(), 16, 64); notOurs == nil && j.find(id) == nil {
			err = errors.Join(err, j.loadOne(id))
		}
	}
	j.loaded.Store(err == nil)
	return err
}

func (j *Journals) loadOne(id uint64) error {
	f := &file{path: j.path(id)}
	data, err := os.ReadFile(f.path)
	if err != nil {
		return err
	}
	var batches [][]byte
	if f.header, batches, err = parse(data, id, j.boot); errors.Is(err, errNewer) {
		return fmt.Errorf("%s: %w", f.path, err)
	} else if err != nil {
		j.log.Warn("dropping this node's copy of a journal; its other holders may have theirs", zap.String("file", f.path), zap.Error(err))
		return os.Remove(f.path)
	}
	held := f.header.copy(len(batches))
	if f.header.sealed {
		held.State = core.Sealed
	}
	if err := j.Restore(id, held, batches); err != nil {
		return fmt.Errorf("%s: %w", f.path, err)
	}
	f.mu.Lock()
	j.mu.Lock()
	j.files[id] = f
	j.mu.Unlock()
	f.file, err = os.OpenFile(f.path, os.O_RDWR, 0)
	f.mu.Unlock()
	return errors.Join(err, f.settle())
}

func (j *Journals) find(id uint64) *file {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.files[id]
}

// Serve executes a request. A batch is taken only once it is in its file.
func (j *Journals) Serve(request, reply []byte) []byte { return j.serve(request, reply, true) }

// ServeAnyhow is Serve for batches that are better held in memory than not at all.
func (j *Journals) ServeAnyhow(request, reply []byte) []byte { return j.serve(request, reply, false) }

func (j *Journals) serve(request, reply []byte, strict bool) []byte {
	r, err := shelf.Decode(request)
	if err != nil || j.dir == "" {
		return j.Shelf.Serve(nil, request, reply)
	}
	faulty := j.Fault() != nil
	if faulty && strict && (r.Op == shelf.Append || r.Op == shelf.Ping) {
		return append(reply, byte(shelf.ErrStorage))
	}
	status := len(reply)
	reply = j.Shelf.Serve(nil, request, reply)
	switch {
	case reply[status] != 0:
	case r.Op == shelf.Append && !faulty:
		if j.add(r) != nil && strict {
			return append(reply[:status], byte(shelf.ErrStorage))
		}
	case r.Op == shelf.Seal && !faulty:
		// A seal that misses the file still holds: what is read back takes no batches.
		if f := j.find(r.ID); f != nil {
			_ = j.try(f.seal)
		}
	case r.Op == shelf.Delete:
		j.remove(r.ID)
	}
	return reply
}

func (j *Journals) add(r shelf.Request) error {
	j.mu.Lock()
	f := j.files[r.ID]
	if f == nil && r.A == 1 {
		f = &file{path: j.path(r.ID), header: header{boot: j.boot, id: r.ID, first: 1, start: headerSize, end: headerSize}}
		j.files[r.ID] = f
	}
	j.mu.Unlock()
	if f == nil {
		return errEnded
	}
	// The request is only lent, and a write that hangs outlasts this call.
	framed := pagebuf.Empty(batchHeader + len(r.Data))
	framed.Bytes = frame(framed.Bytes, r.ID, r.A, r.Data)
	return j.try(func() error {
		defer framed.Release()
		return f.add(r.A, r.B, framed.Bytes)
	})
}

// remove may leave the file behind. The next start then finds it an orphan.
func (j *Journals) remove(id uint64) {
	j.mu.Lock()
	f := j.files[id]
	delete(j.files, id)
	j.mu.Unlock()
	if f == nil {
		return
	}
	_ = j.try(func() error {
		f.close()
		if err := os.Remove(f.path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	})
}

func (j *Journals) try(write func() error) error {
	err := stall.Do(j.dir, writeTime, write)
	if err != nil && !errors.Is(err, errEnded) {
		j.fail(err)
	}
	return err
}

func (j *Journals) fail(err error) {
	err = fmt.Errorf("this node holds no more write-back journals: %w; free space in data_dir, or mend its disk", err)
	j.fault.Store(&err)
}

// Fault says why no batches are taken, or is nil.
func (j *Journals) Fault() error {
	if err := j.fault.Load(); err != nil {
		return *err
	}
	return nil
}

// Mend ends a Fault once the directory takes a journal's worth of bytes again.
func (j *Journals) Mend() error {
	if j.Fault() != nil {
		j.mend(func() error {
			if err := j.load(); err != nil {
				return err
			}
			probe := filepath.Join(j.dir, probeName)
			defer os.Remove(probe)
			return os.WriteFile(probe, make([]byte, probeSize), 0o600)
		})
	}
	return j.Fault()
}

// mend runs check, unless an earlier one still hangs, and takes its word.
func (j *Journals) mend(check func() error) {
	if j.mending.Swap(true) {
		return
	}
	err := stall.Do(j.dir, syncTime, func() error {
		defer j.mending.Store(false)
		return check()
	})
	if errors.Is(err, stall.ErrNotStarted) {
		j.mending.Store(false)
	}
	if err != nil {
		j.fail(err)
	} else {
		j.fault.Store(nil)
	}
}

// Close frees the shelf, and syncs the files, so that they outlast a reboot.
func (j *Journals) Close() error {
	err := j.Shelf.Close()
	j.mu.Lock()
	files := slices.Collect(maps.Values(j.files))
	clear(j.files)
	j.mu.Unlock()
	if len(files) == 0 {
		return err
	}
	unsynced := stall.Do(j.dir, syncTime, func() (err error) {
		for _, f := range files {
			err = errors.Join(err, f.settle())
			f.close()
		}
		return err
	})
	if unsynced != nil {
		j.log.Warn("the journals held here will not outlast a reboot of this host", zap.Error(unsynced))
	}
	return err
}
