// Package held keeps the journals that a node holds, its own among them, in a
// logstore. It gives each call to the file a deadline, and notices when the
// file fails, is damaged or goes.
package held

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/logstore"
	"github.com/cardd/cardd/internal/leaf/stall"
	"github.com/cardd/cardd/replication/internal/records"
)

const (
	// callTime is short enough for a refusal to reach an owner that still waits, and so is syncTime.
	callTime, syncTime = 1500 * time.Millisecond, 9 * time.Second
	// settleTime is the pause between two looks at the file, and two syncs that nobody asked for.
	settleTime = time.Second
	// A sync begins behind syncStep of writes, and they wait for it at maxUnsynced.
	// Where flushes do not sync, maxAtRisk is the bound, on what a power loss takes.
	syncStep, maxAtRisk, maxUnsynced = 3 << 20, 6 << 20, 48 << 20
	// loaders is how many logs are read back at once.
	loaders   = 4
	probeSize = 256 << 10
)

// Config says where journals are held. With neither Dir nor Path that is in memory, or on Medium.
type Config struct {
	// Dir has the file, unless Path names another or a device.
	Dir, Path string
	Size      int64
	// Cluster tells this cluster's logs from those that another has left.
	Cluster func() uint64
	Log     *zap.Logger

	// Medium and Boot stand in for the file and the kernel's boot ID.
	Medium logstore.Medium
	Boot   logstore.Boot
}

func (c Config) path() string { return cmp.Or(c.Path, filepath.Join(c.Dir, "journal")) }

// Journals is a node's side of the journal protocol.
type Journals struct {
	config Config
	path   string
	// store is nil until the file has been opened.
	store atomic.Pointer[logstore.Store]
	// fault is set from a failed call until Tend finds that the file works again.
	fault                             atomic.Pointer[error]
	leaving, closed, tending, syncing atomic.Bool
	tasks                             sync.WaitGroup

	// tending guards these.
	file     *file
	tendedAt time.Time

	mu sync.Mutex
	// written has when each log that this process took last grew, and began when the others came.
	written map[uint64]time.Time
	began   time.Time
	// unread logs failed to load, and are tried again once the file takes a batch.
	unread []logstore.Held
}

// Open fails only if c names a Path that this node has never used, and cannot.
// Any other failure is a Fault, and no reason not to start.
func Open(c Config) (*Journals, error) {
	c.Boot = cmp.Or(c.Boot, thisBoot())
	j := &Journals{config: c, path: c.path(), written: map[uint64]time.Time{}, began: time.Now()}
	if !j.onFile() && c.Medium == nil {
		j.config.Medium, j.config.Size = new(memory), memorySize
	}
	err := j.tend(j.open)
	if err != nil && c.Path != "" && !errors.Is(err, stall.ErrStalled) {
		if before, _ := stall.Call(c.Dir, callTime, func() (note, error) { return readNote(c), nil }, nil); before.path != c.Path {
			return nil, fmt.Errorf("%s: %w", c.Path, err)
		}
	}
	return j, nil
}

func (j *Journals) onFile() bool { return j.config.Dir != "" || j.config.Path != "" }

// Durable reports whether a sync outlasts the process.
func (j *Journals) Durable() bool {
	_, volatile := j.config.Medium.(*memory)
	return !volatile
}

// open begins with what the medium has, as a new process would.
func (j *Journals) open() (err error) {
	var store *logstore.Store
	j.store.Store(nil)
	if j.file != nil {
		j.file.Close()
	}
	if j.onFile() {
		j.file, store, err = openFile(j.config)
	} else {
		store, err = openMedium(j.config)
	}
	if err != nil {
		j.file = nil
		return err
	}
	j.mu.Lock()
	j.unread = nil
	j.mu.Unlock()
	j.store.Store(store)
	j.load(store, store.Logs()...)
	return nil
}

func openMedium(c Config) (*logstore.Store, error) {
	p := make([]byte, logstore.LabelSize)
	if _, err := c.Medium.ReadAt(p, 0); err != nil {
		return nil, err
	}
	label, err := logstore.ParseLabel(p)
	if err != nil {
		label = logstore.NewLabel(c.Size, records.NewID())
		if err := logstore.Format(c.Medium, label); err != nil {
			return nil, err
		}
	}
	return logstore.Open(c.Medium, label, c.Boot)
}

// load reads logs back in the background, so that a large one holds up nothing else.
func (j *Journals) load(store *logstore.Store, logs ...logstore.Held) {
	stop := func() bool { return j.closed.Load() || j.store.Load() != store }
	j.tasks.Go(func() {
		var loading errgroup.Group
		loading.SetLimit(loaders)
		for _, l := range logs {
			loading.Go(func() error {
				condition, err := store.Load(l.ID, stop)
				if errors.Is(j.judge(err), errStorage) {
					j.mu.Lock()
					defer j.mu.Unlock()
					j.unread = append(j.unread, l)
				} else if err == nil && condition != core.Whole {
					j.config.Log.Warn("this node has only part of a journal, after a power loss or damage; its other holders may have the rest",
						zap.String("log", fmt.Sprintf("%016x", l.ID)), zap.Bool("damaged", condition == core.Partial))
				}
				return nil
			})
		}
		_ = loading.Wait()
	})
}

// call gives work on the file a deadline. Calls of one kind take turns.
func (j *Journals) call(kind string, limit time.Duration, work func() ([]byte, error)) ([]byte, error) {
	if !j.onFile() {
		return work()
	}
	return stall.Call(kind+" "+j.path, limit, work, nil)
}

// within is call for work whose failure is a Fault.
func (j *Journals) within(kind string, limit time.Duration, work func() ([]byte, error)) ([]byte, error) {
	result, err := j.call(kind, limit, work)
	return result, j.judge(err)
}

func (j *Journals) judge(err error) error {
	if _, failed := errors.AsType[logstore.MediumError](err); failed || errors.Is(err, stall.ErrStalled) {
		j.fail(err)
		return errStorage
	}
	return err
}

func (j *Journals) fail(err error) {
	err = fmt.Errorf("this node holds no more write-back journals: %s: %w; free space there, or mend its disk", j.path, err)
	j.fault.Store(&err)
}

// Fault says why no batches are taken, or is nil.
func (j *Journals) Fault() error {
	if err := j.fault.Load(); err != nil {
		return *err
	}
	return nil
}

// Tend syncs what nobody has, opens the file anew if it has been cut short or
// replaced, and ends a Fault once it takes a batch again. Call it often.
func (j *Journals) Tend() error {
	return j.tend(func() error {
		if j.Fault() == nil && time.Since(j.tendedAt) < settleTime {
			return nil
		}
		j.tendedAt = time.Now()
		if store := j.store.Load(); store == nil || j.file != nil && !j.file.intact() || errors.Is(store.Check(), logstore.ErrLabel) {
			if store != nil {
				j.config.Log.Warn("this node's journal was removed or overwritten; other holders may have their copies", zap.String("path", j.path))
			}
			if err := j.open(); err != nil {
				return err
			}
		}
		store := j.store.Load()
		if j.Fault() != nil {
			if err := probe(store); err != nil {
				return err
			}
			j.fault.Store(nil)
		}
		j.mu.Lock()
		if len(j.unread) > 0 && j.Fault() == nil {
			j.load(store, j.unread...)
			j.unread = nil
		}
		j.mu.Unlock()
		if store.Usage().Unsettled {
			return store.Sync()
		}
		return nil
	})
}

func probe(store *logstore.Store) error {
	id := records.NewID()
	_, err := store.Append(logstore.Addition{ID: id, Number: 1, Batch: make([]byte, probeSize)})
	if err == nil || errors.Is(err, logstore.ErrFull) {
		err = store.Sync()
	}
	return errors.Join(err, store.Delete(id))
}

// tend runs work, unless earlier work still hangs.
func (j *Journals) tend(work func() error) error {
	if j.tending.Swap(true) {
		return j.Fault()
	}
	run := func() error {
		defer j.tending.Store(false)
		return work()
	}
	var err error
	if !j.onFile() {
		err = run()
	} else if err = stall.Do(j.path, syncTime, run); errors.Is(err, stall.ErrNotStarted) {
		j.tending.Store(false)
	}
	if err != nil {
		j.fail(err)
	}
	return err
}

// syncBehind begins a sync if much is waiting for one.
func (j *Journals) syncBehind(store *logstore.Store) {
	if store.Unsynced() < syncStep || j.syncing.Swap(true) {
		return
	}
	go func() {
		defer j.syncing.Store(false)
		if err := store.SyncBeyond(syncStep / 2); err != nil {
			j.fail(err)
		}
	}()
}

// Leave makes the node refuse new logs, and tell owners to end theirs.
func (j *Journals) Leave() { j.leaving.Store(true) }

// Usage does no I/O.
func (j *Journals) Usage() (u logstore.Usage) {
	if store := j.store.Load(); store != nil {
		u = store.Usage()
	}
	return u
}

// Strangers counts the logs that another cluster has left here. They are never freed.
func (j *Journals) Strangers() (count int) {
	if store := j.store.Load(); store != nil && j.config.Cluster() != 0 {
		for _, l := range store.Logs() {
			if l.Cluster != 0 && l.Cluster != j.config.Cluster() {
				count++
			}
		}
	}
	return count
}

// Clean reports whether a log here surely has nothing from off to end. It does no I/O.
func (j *Journals) Clean(id uint64, v core.View, off, end int64) bool {
	store := j.store.Load()
	return store != nil && store.Clean(id, v, off, end)
}

// Close syncs the journals, so that they outlast a reboot.
func (j *Journals) Close() {
	if j.closed.Swap(true) {
		return
	}
	err := j.tend(func() error {
		j.tasks.Wait()
		if j.file != nil {
			defer j.file.Close()
		}
		if store := j.store.Swap(nil); store != nil {
			return store.Close()
		}
		return nil
	})
	if err != nil {
		j.config.Log.Warn("the journals held here may not outlast a reboot of this host", zap.Error(err))
	}
}
