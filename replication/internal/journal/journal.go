package journal

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/backend"
	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/leaf/clock"
)

var errStopped = fmt.Errorf("this node no longer owns the volume: %w", backend.ErrFenced)

// Options is replication.JournalOptions.
type Options = core.Options

// Status is replication.JournalStatus.
type Status struct {
	Active     bool
	Reason     string
	DirtyBytes int64
	Tolerance  int
	Holders    []string
}

// Journal is one owner's view of a volume: its disk with dirty data on top.
type Journal struct {
	site
	cached backend.CachedReader
	lender backend.Lender
	ctx    context.Context
	cancel context.CancelFunc

	// overlaid mirrors the owner's, so that reads with nothing dirty take no lock.
	overlaid atomic.Bool

	mu      sync.Mutex
	changed sync.Cond
	owner   *core.Owner
	lastID  uint64
	// mail has the actions that wait for the goroutines of their requests.
	mail []core.Action
	// running counts the actions under way.
	running   int
	journaled uint64
	// timer wakes the owner at wakeAt.
	timer  *time.Timer
	wakeAt time.Duration
}

// Open replays the volume's unfinished log, if any, and returns its journal.
func (k *Keeper) Open(ctx context.Context, volume string, term uint64, d backend.Disk, o Options) (*Journal, error) {
	j := &Journal{site: site{keeper: k, volume: volume, term: term, disk: d}, wakeAt: core.Never}
	if err := j.replay(ctx); err != nil {
		return nil, fenced(err)
	}
	j.owner = core.NewOwner(clock.Now(), &j.site, k.timing, o)
	j.cached, _ = d.(backend.CachedReader)
	j.lender, _ = d.(backend.Lender)
	j.changed.L = &j.mu
	j.ctx, j.cancel = context.WithCancel(context.Background())
	j.timer = time.AfterFunc(core.Never, func() {
		j.step(func(now time.Duration) []core.Action {
			j.wakeAt = core.Never
			return j.owner.Wake(now)
		})
	})
	return j, nil
}

func fenced(err error) error {
	if errors.Is(err, core.ErrSuperseded) {
		return fmt.Errorf("%w: %w", err, backend.ErrFenced)
	}
	return err
}

// Size is the disk's.
func (j *Journal) Size() int64 { return j.disk.Size() }

func (j *Journal) overlay(dst []core.Extent, off, end int64) (parts []core.Extent, whole bool, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	parts, whole, err = j.owner.Overlay(dst, off, end)
	return parts, whole, fenced(err)
}

// Read returns the newest acknowledged data.
func (j *Journal) Read(p []byte, off int64) error {
	if !j.overlaid.Load() {
		return j.disk.Read(p, off)
	}
	var room [8]core.Extent
	parts, whole, err := j.overlay(room[:0], off, off+int64(len(p)))
	if err == nil && !whole {
		err = j.disk.Read(p, off)
	}
	for _, e := range parts {
		e.Paint(p, off)
	}
	return err
}

// ReadCached is Read, if memory suffices.
func (j *Journal) ReadCached(p []byte, off int64) bool {
	if !j.overlaid.Load() {
		return j.cached != nil && j.cached.ReadCached(p, off)
	}
	var room [8]core.Extent
	parts, whole, err := j.overlay(room[:0], off, off+int64(len(p)))
	if err != nil || !whole && (j.cached == nil || !j.cached.ReadCached(p, off)) {
		return false
	}
	for _, e := range parts {
		e.Paint(p, off)
	}
	return true
}

// Lend passes to the disk, while nothing lies over it.
func (j *Journal) Lend(l *backend.Loan, off, length int64) bool {
	return !j.overlaid.Load() && j.lender != nil && j.lender.Lend(l, off, length)
}

// Mapped counts dirty writes as mapped and dirty trims as holes.
func (j *Journal) Mapped(off, length int64) (run int64, mapped bool, err error) {
	if j.overlaid.Load() {
		parts, _, err := j.overlay(nil, off, off+length)
		if err != nil {
			return 0, false, err
		}
		for _, e := range slices.Backward(parts) {
			if e.Off == off {
				return min(length, e.End-off), e.Data != nil, nil
			}
			length = min(length, e.Off-off)
		}
	}
	if m, ok := j.disk.(backend.Mapper); ok {
		return m.Mapped(off, length)
	}
	return length, true, nil
}

// Write returns once p is on every holder, or else on the disk.
func (j *Journal) Write(p []byte, off int64) error {
	return j.change(core.Extent{Off: off, End: off + int64(len(p)), Data: p})
}

// Trim is journaled like a write, so that the two stay in order.
func (j *Journal) Trim(off, length int64) error {
	return j.change(core.Extent{Off: off, End: off + length})
}

func (j *Journal) change(e core.Extent) error {
	// A change that the disk can never take must not enter the log.
	if size := j.disk.Size(); e.Off < 0 || e.End < e.Off || e.End > size {
		return fmt.Errorf("bytes %d to %d lie outside the disk's %d", e.Off, e.End, size)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if !j.owner.Off() || e.Off == e.End {
		return j.request(func(now time.Duration, id uint64) []core.Action { return j.owner.Write(now, id, e) })
	}
	j.running++
	j.mu.Unlock()
	err := apply(j.disk, e)
	j.mu.Lock()
	j.owner.WroteThrough()
	if j.running--; j.owner.State() == core.Stopped {
		j.changed.Broadcast()
	}
	return err
}

// Flush waits for the disk or, with FlushToPeers and a sound log, only for
// what went around the log.
func (j *Journal) Flush() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.request(j.owner.Flush)
}

// SetOptions applies to the calls that follow.
func (j *Journal) SetOptions(o Options) {
	j.step(func(now time.Duration) []core.Action { return j.owner.SetOptions(now, o) })
}

// Drain makes all that was acknowledged durable on the disk and ends the log.
// The next write begins another.
func (j *Journal) Drain(ctx context.Context) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	var stop func() bool
	defer func() { stop() }()
	return j.request(func(now time.Duration, id uint64) []core.Action {
		stop = context.AfterFunc(ctx, func() {
			j.step(func(now time.Duration) []core.Action { return j.owner.Cancel(now, id, ctx.Err()) })
		})
		return j.owner.Drain(now, id)
	})
}

// Close drains and stops. If it fails, the log stays for the next owner.
func (j *Journal) Close() error {
	j.SetOptions(Options{})
	err := j.Drain(context.Background())
	j.Abandon()
	return err
}

// Abandon stops at once, and returns when nothing more can reach the disk.
func (j *Journal) Abandon() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.dispatch(0, j.owner.Stop(clock.Now(), errStopped))
	for j.running > 0 {
		j.changed.Wait()
	}
}

// Status describes the log or, between logs, the one that a write would begin.
func (j *Journal) Status() Status {
	j.mu.Lock()
	defer j.mu.Unlock()
	s := j.owner.Status(clock.Now())
	var holders []Holder
	if s.Record != nil {
		holders, _ = j.keeper.present(s.Record)
	} else if s.Ready {
		holders = j.keeper.choose(j.volume)
	}
	status := Status{Active: s.Active || s.Ready, Reason: s.Reason, DirtyBytes: s.DirtyBytes, Holders: []string{}}
	if status.Active && len(holders) == 0 {
		status.Active, status.Reason = false, j.keeper.whyNoHolders()
	}
	for _, h := range holders {
		status.Holders = append(status.Holders, h.Name)
	}
	status.Tolerance = max(0, len(holders)-1)
	return status
}
