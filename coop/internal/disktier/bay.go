package disktier

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/stall"
)

const (
	// CheckInterval is how often Check should be called.
	CheckInterval = 2 * time.Second
	// openTime leaves room for a large index, and probeTime for a busy disk.
	openTime, probeTime = 20 * time.Second, 5 * time.Second
)

var (
	errReplaced  = errors.New("another file or device has taken its place")
	errUnmounted = errors.New("its file system is no longer mounted")
	errResting   = errors.New("its reads or writes keep failing")
)

// Bay is the place of a cache disk, which may come and go. While it is empty,
// every block is a miss.
type Bay struct {
	config   Config
	tier     atomic.Pointer[Tier]
	capacity atomic.Int64
	fault    atomic.Pointer[error]
	// busy is set while a call to the disk runs, so that a hung one gets no company.
	busy atomic.Bool
	// mounted says that the disk was last seen outside the root file system.
	mounted bool
}

// OpenBay fails only if the config is wrong. A disk that is missing, broken or
// hung is a Fault.
func OpenBay(c Config) (*Bay, error) {
	c.Logger = cmp.Or(c.Logger, zap.NewNop())
	b := &Bay{config: c}
	err := b.insert(false)
	if _, ofDisk := errors.AsType[syscall.Errno](err); err != nil && !ofDisk && !errors.Is(err, stall.ErrStalled) && !errors.Is(err, errOverwritten) {
		return nil, fmt.Errorf("cache disk %s: %w", c.Path, err)
	}
	b.report(err)
	return b, nil
}

func call[T any](b *Bay, limit time.Duration, work func() (T, error), late func(T)) (T, error) {
	if b.busy.Swap(true) {
		return *new(T), fmt.Errorf("it %w", stall.ErrStalled)
	}
	return stall.Call(b.config.Path, limit, func() (T, error) {
		defer b.busy.Store(false)
		return work()
	}, late)
}

func deviceOf(path string) uint64 {
	var stat syscall.Stat_t
	_ = syscall.Stat(path, &stat) // a path that is not there is on no device
	return stat.Dev
}

// insert opens the disk. One that was away starts cold, as it may have missed a Drop.
func (b *Bay) insert(cold bool) error {
	wasMounted, mounted := b.mounted, false
	t, err := call(b, openTime, func() (*Tier, error) {
		mounted = deviceOf(filepath.Dir(b.config.Path)) != deviceOf("/")
		if wasMounted && !mounted {
			return nil, errUnmounted // a new file would fill the root file system
		}
		t, err := Open(b.config)
		if err != nil {
			return nil, err
		}
		if cold && t.unusable == nil {
			t.DropAll()
		}
		return t, t.unusable
	}, func(t *Tier) { _ = t.Close() })
	if err == nil {
		b.mounted = mounted
		b.capacity.Store(t.Stats().Capacity)
		b.tier.Store(t)
	}
	return err
}

// Check looks at the disk, lets go of one that is gone, and takes one that is
// back. Only one goroutine may call it.
func (b *Bay) Check() {
	t := b.tier.Load()
	if t == nil {
		b.report(b.insert(true))
		return
	}
	_, err := call(b, probeTime, func() (bool, error) { return true, t.file.probe() }, nil)
	if err != nil && !errors.Is(err, stall.ErrStalled) {
		b.tier.Store(nil)
		b.capacity.Store(0)
		_ = t.Close()
	} else if err == nil && t.Stats().Offline {
		err = errResting
	}
	b.report(err)
}

func (b *Bay) report(err error) {
	log := b.config.Logger.With(zap.String("cache_disk", b.config.Path))
	if err == nil {
		if b.fault.Swap(nil) != nil {
			log.Info("the cache disk is in use again")
		}
		return
	}
	fault := fmt.Errorf("running without the cache disk %s: %w; it is used again once it works", b.config.Path, err)
	if b.fault.Swap(&fault) == nil {
		log.Warn("running without the cache disk", zap.Error(err))
	}
}

// Fault says why the disk is of no use, or is nil.
func (b *Bay) Fault() error {
	if err := b.fault.Load(); err != nil {
		return *err
	}
	return nil
}

// Capacity is in bytes, and 0 while the bay is empty.
func (b *Bay) Capacity() int64 {
	if b == nil {
		return 0
	}
	return b.capacity.Load()
}

// Has is Tier.Has.
func (b *Bay) Has(key Key, minVersion uint64) bool {
	t := b.Tier()
	return t != nil && t.Has(key, minVersion)
}

// Tier returns the disk, or nil while there is none. A nil Bay has none.
func (b *Bay) Tier() *Tier {
	if b == nil {
		return nil
	}
	return b.tier.Load()
}

// probe checks that the path still leads to this file, and that it can be read.
func (f *file) probe() error {
	named, err := os.Stat(f.Name())
	if err != nil {
		return err
	}
	held, err := f.Stat()
	if err != nil {
		return err
	}
	if !os.SameFile(named, held) {
		return errReplaced
	}
	page, err := allocate(pageSize)
	if err != nil {
		return err
	}
	defer func() { _ = syscall.Munmap(page) }()
	_, err = f.ReadAt(page, 0)
	return err
}
