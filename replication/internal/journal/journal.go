package journal

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/backend"
)

// squeezeMemory is how long the status tells of a write that waited for its share.
const squeezeMemory = 5 * time.Second

var errStopped = fmt.Errorf("this node no longer owns the volume: %w", backend.ErrFenced)

// Options is replication.JournalOptions.
type Options struct{ WriteBack, FlushToPeers bool }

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
	keeper *Keeper
	volume string
	term   uint64
	disk   backend.Disk
	cached backend.CachedReader
	lender backend.Lender
	ctx    context.Context
	cancel context.CancelFunc
	worker sync.WaitGroup

	// overlaid is false while reads can go straight to the disk.
	overlaid atomic.Bool

	mu      sync.Mutex
	changed sync.Cond
	options Options
	stopped error
	// stranded is the acknowledged changes that the disk then lacked.
	stranded extents
	session  *session
	// fresh lies over destaging, which lies over the disk.
	fresh, destaging extents
	// charged is what queued and dirty changes take of the budgets.
	charged int64
	// fault is why the disk or the catalog holds things up; faults counts them.
	fault  error
	faults int
	// running counts the calls that went straight to the disk and are still there.
	running int
	// direct counts such changes that are done, and directFlushed those known durable.
	direct, directFlushed uint64
	// reason is why the last log ended; no new one starts before retryAt.
	reason  string
	retryAt time.Time
	// idle is how long the next log may go unused, and idledAt when one last did.
	idle    time.Duration
	idledAt time.Time
}

// Open replays the volume's unfinished log, if any, and returns its journal.
func (k *Keeper) Open(ctx context.Context, volume string, term uint64, d backend.Disk, o Options) (*Journal, error) {
	if err := k.replay(ctx, volume, term, d); err != nil {
		return nil, err
	}
	// The owner before may have left writes unflushed, hence direct.
	j := &Journal{keeper: k, volume: volume, term: term, disk: d, options: o, direct: 1}
	j.cached, _ = d.(backend.CachedReader)
	j.lender, _ = d.(backend.Lender)
	j.changed.L = &j.mu
	j.ctx, j.cancel = context.WithCancel(context.Background())
	return j, nil
}

// Size is the disk's.
func (j *Journal) Size() int64 { return j.disk.Size() }

// overlay appends the dirty parts of a range, oldest first. Reads take it
// before they read the disk: the other way round, data could be destaged in
// between and be missed in both places.
func (j *Journal) overlay(dst []extent, off, end int64) (parts []extent, whole bool, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	parts, older := j.destaging.collect(dst, off, end)
	parts, newer := j.fresh.collect(parts, off, end)
	return parts, older || newer, j.stopped
}

// Read returns the newest acknowledged data.
func (j *Journal) Read(p []byte, off int64) error {
	if !j.overlaid.Load() {
		return j.disk.Read(p, off)
	}
	var room [8]extent
	parts, whole, err := j.overlay(room[:0], off, off+int64(len(p)))
	if err == nil && !whole {
		err = j.disk.Read(p, off)
	}
	for _, e := range parts {
		e.paint(p, off)
	}
	return err
}

// ReadCached is Read, if memory suffices.
func (j *Journal) ReadCached(p []byte, off int64) bool {
	if !j.overlaid.Load() {
		return j.cached != nil && j.cached.ReadCached(p, off)
	}
	var room [8]extent
	parts, whole, err := j.overlay(room[:0], off, off+int64(len(p)))
	if err != nil || !whole && (j.cached == nil || !j.cached.ReadCached(p, off)) {
		return false
	}
	for _, e := range parts {
		e.paint(p, off)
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
			if e.off == off {
				return min(length, e.end-off), e.data != nil, nil
			}
			length = min(length, e.off-off)
		}
	}
	if m, ok := j.disk.(backend.Mapper); ok {
		return m.Mapped(off, length)
	}
	return length, true, nil
}

// Flush waits for the disk or, with FlushToPeers and a sound log, only for
// what went around the log.
func (j *Journal) Flush() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	s := j.session
	if s != nil && (!j.options.FlushToPeers || s.phase != logging) {
		target := s.lastChange
		for since := j.faults; s.flushed < target; {
			s.hurry(target)
			if err := j.wait(since); err != nil {
				return err
			}
		}
	}
	if s != nil && j.direct == j.directFlushed {
		return j.stopped
	}
	return j.flushDisk()
}

func (j *Journal) flushDisk() error {
	direct := j.direct
	err := j.onDisk(j.disk.Flush)
	if err == nil {
		j.directFlushed = max(j.directFlushed, direct)
	}
	return err
}

// onDisk runs call without the lock, unless the journal has stopped.
func (j *Journal) onDisk(call func() error) error {
	if j.stopped != nil {
		return j.stopped
	}
	j.running++
	j.mu.Unlock()
	err := call()
	j.mu.Lock()
	if j.running--; j.stopped != nil {
		j.changed.Broadcast()
	}
	return err
}

// wait sleeps until something changes. It fails if the journal has stopped, or
// if there has been a fault since the count given and it still stands.
func (j *Journal) wait(since int) error {
	if j.stopped == nil {
		j.changed.Wait()
	}
	if j.stopped == nil && j.faults > since {
		return j.fault
	}
	return j.stopped
}

// SetOptions applies to the calls that follow.
func (j *Journal) SetOptions(o Options) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.options = o
	if !o.WriteBack && j.session != nil {
		j.end(j.session, "")
	}
}

// Drain makes all that was acknowledged durable on the disk and ends the log.
// The next write begins another.
func (j *Journal) Drain(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.changed.Broadcast()
	})()
	j.mu.Lock()
	defer j.mu.Unlock()
	if s := j.session; s != nil {
		j.end(s, "")
		for since := j.faults; j.session == s; {
			if err := ctx.Err(); err != nil {
				return err
			}
			if err := j.wait(since); err != nil {
				return err
			}
		}
	}
	return j.flushDisk()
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
	j.stop(errStopped)
	for j.running > 0 {
		j.changed.Wait()
	}
	j.mu.Unlock()
	j.worker.Wait()
}

func (j *Journal) stop(why error) {
	if j.stopped != nil {
		return
	}
	j.stopped, j.stranded = why, slices.Clone(j.destaging) // the worker may be reading it
	for _, e := range j.fresh {
		j.stranded = j.stranded.with(e)
	}
	j.overlaid.Store(true) // so that reads fail, and do not find the older disk
	j.cancel()
	j.refund(j.charged)
	j.fresh, j.destaging = nil, nil
	j.changed.Broadcast()
}

func (j *Journal) refund(cost int64) {
	cost = min(cost, j.charged) // stop has refunded everything
	j.charged -= cost
	j.keeper.Dirty.Add(-cost)
}

// Status describes the log or, between logs, the one that a write would begin.
func (j *Journal) Status() Status {
	j.mu.Lock()
	defer j.mu.Unlock()
	status := Status{Holders: []string{}}
	for _, e := range slices.Concat(j.destaging, j.fresh) {
		status.DirtyBytes += int64(len(e.data))
	}
	var holders []Holder
	switch s := j.session; {
	case j.stopped != nil:
		status.Reason = j.stopped.Error()
	case s != nil && (s.phase == logging || s.reason != "" || j.fault != nil):
		holders = s.present(j.keeper.hosts.Candidates())
		status.Active = s.phase == logging && j.fault == nil && len(holders) > 0
		status.Reason = s.reason
		if j.fault != nil {
			status.Reason = j.fault.Error()
		} else if status.Active && time.Since(s.squeezedAt) < squeezeMemory {
			status.Reason = fmt.Sprintf("writes wait for the disk, since other volumes' dirty data leaves this one %d KiB; "+
				"look for volumes whose disk is slow or hung", j.share(s)>>10)
		}
	case !j.options.WriteBack:
	case s != nil && s.phase == bypassed && !s.over:
		status.Reason = "waiting for the catalog to record the journal's holders"
	case time.Now().Before(j.retryAt):
		status.Reason = j.reason
	default:
		holders = j.keeper.choose(j.volume)
		status.Active = len(holders) > 0
	}
	if j.options.WriteBack && !status.Active && status.Reason == "" {
		status.Reason = j.keeper.whyNoHolders()
	}
	for _, h := range holders {
		status.Holders = append(status.Holders, h.Name)
	}
	status.Tolerance = max(0, len(holders)-1)
	return status
}
