package journal

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/leaf/clock"
)

var errStopped = fmt.Errorf("this node no longer owns the volume: %w", backend.ErrFenced)

// Options is replication.JournalOptions.
type Options = core.Options

// Status is replication.JournalStatus.
type Status struct {
	Active         bool
	Reason         string
	DirtyBytes     int64
	Tolerance      int
	Holders        []string
	Age, DrainTime time.Duration
	Alone          bool
	Needs          []string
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
	// running counts the actions under way, and appending the Appends among them.
	running, appending int
	// journaled, dirty and ended are the owner's as the keeper and the log last heard.
	journaled uint64
	dirty     int64
	ended     error
	// timer wakes the owner at wakeAt.
	timer  *time.Timer
	wakeAt time.Duration
}

// Open takes over the volume's unfinished logs, if any, and returns its journal.
func (k *Keeper) Open(ctx context.Context, volume string, term uint64, d backend.Disk, o Options) (*Journal, error) {
	j := &Journal{site: site{keeper: k, volume: volume, term: term, disk: d, logs: map[uint64]*access{}}, wakeAt: core.Never}
	replay, err := j.replay(ctx)
	if err != nil {
		return nil, fenced(err)
	}
	j.owner = core.NewOwner(clock.Now(), &j.site, k.timing, o, replay)
	j.spoilt = func(log uint64, h Holder) {
		k.Log.Warn("a holder's copy of the journal is damaged", zap.String("volume", volume), zap.String("holder", h.Name))
		j.step(func(now time.Duration) []core.Action { return j.owner.Spoilt(now, log, h) })
	}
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
	j.step(j.owner.Wake)
	return j, nil
}

func fenced(err error) error {
	if errors.Is(err, core.ErrSuperseded) {
		return fmt.Errorf("%w: %w", err, backend.ErrFenced)
	}
	return err
}

// told is the error of a command. The next term may find a log that this one has lost.
func told(err error) error {
	if errors.Is(err, ErrLost) || errors.Is(err, core.ErrBlocked) {
		return fmt.Errorf("%s: %w", err.Error(), backend.ErrUnavailable)
	}
	return fenced(err)
}

// Lost is why the journal has stopped, if that is because no holder could supply a log.
func (j *Journal) Lost() error {
	if !j.overlaid.Load() {
		return nil
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if err := j.owner.Err(); errors.Is(err, ErrLost) {
		return err
	}
	return nil
}

// Size is the disk's.
func (j *Journal) Size() int64 { return j.disk.Size() }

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

// Flush waits for the disk or the holders, as the options say.
func (j *Journal) Flush() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.request(j.owner.Flush)
}

// SetOptions applies to the calls that follow.
func (j *Journal) SetOptions(o Options) {
	j.step(func(now time.Duration) []core.Action { return j.owner.SetOptions(now, o) })
}

// Drain makes all that was acknowledged durable on the disk and ends the logs.
// Writes go on meanwhile, more slowly, and the next after it begins another log.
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

// Status describes the logs or, between them, the one that a write would begin.
func (j *Journal) Status() Status {
	j.mu.Lock()
	defer j.mu.Unlock()
	k, s := j.keeper, j.owner.Status(clock.Now())
	status := Status{Active: s.Open != nil || s.Ready, Reason: s.Reason, DirtyBytes: s.DirtyBytes, Age: s.Age, DrainTime: s.DrainTime, Holders: []string{}}
	var holders []Holder
	if s.Open != nil {
		holders = s.Open.Holders
	} else if s.Ready {
		if holders, _ = k.choose(j.volume, s.Mode, core.Bare); len(holders) == 0 {
			status.Active, status.Reason = false, k.whyNoHolders()
		}
	}
	others, _ := k.present(holders)
	// The tolerance is that of the log with the fewest copies.
	var needed []Holder
	if s.Open != nil {
		needed = k.others(s.Open.Holders)
	}
	for _, ended := range s.Ended {
		sound := ended.Sound
		needed = append(needed, k.needed(j.volume, ended.Record, sound)...)
		if present, _ := k.present(sound); len(present) < len(others) || len(holders) == 0 {
			if len(holders) > 0 && status.Reason == "" {
				status.Reason = "some dirty data has lost a holder, and is being copied to another or to the disk"
			}
			holders, others = sound, present
		}
	}
	for _, h := range others {
		status.Holders = append(status.Holders, h.Name)
	}
	for _, h := range needed {
		if !h.Volunteer && !slices.Contains(status.Needs, h.Name) {
			status.Needs = append(status.Needs, h.Name)
		}
	}
	status.Tolerance, status.Alone = max(0, len(others)-1), len(holders) > 0 && len(others) == 0
	return status
}
