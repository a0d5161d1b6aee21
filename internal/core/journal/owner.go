package journal

import (
	"fmt"
	"slices"
	"time"
)

// State is where an Owner stands, and says what happens to a write.
type State uint8

// The states of an Owner.
const (
	// Idle has no log. A write begins one if it can, or else goes to the disk.
	Idle State = iota
	// Starting creates a log on its holders and then in the catalog. A write waits.
	Starting
	// Bypassed is a start that takes too long. A write goes to the disk, which
	// is safe as the log has no change yet.
	Bypassed
	// Logging journals a write.
	Logging
	// Ending moves all dirty data to the disk. A write waits.
	Ending
	// Erasing takes the log out of the catalog. A write waits.
	Erasing
	// Retracting is Erasing for a log that never took a change. A write goes to the disk.
	Retracting
	// Releasing frees the log on its holders. A write goes to the disk.
	Releasing
	// Stopped fails everything.
	Stopped
)

func (s State) String() string {
	return [...]string{"idle", "starting", "bypassed", "logging", "ending", "erasing", "retracting", "releasing", "stopped"}[s]
}

// Options are a volume's write settings.
type Options struct{ WriteBack, FlushToPeers bool }

// Node is what an Owner asks of the node that it runs on. No method may block.
type Node interface {
	// Propose returns the record of a new log in the owner's term, with a
	// random ID and key, or nil if there are no holders.
	Propose() *Record
	// Review reports whether a holder of r has gone, and whether a new log would have more.
	Review(r *Record) (gone, better bool)
	// Dirty is what all volumes have taken of NodeBudget.
	Dirty() int64
	// Charge takes cost from NodeBudget, if that much is left. Refund gives it back.
	Charge(cost int64) bool
	Refund(cost int64)
}

// Owner is one term's view of a volume: its disk, with dirty data on top.
//
//	Idle --> Starting, Bypassed --> Logging --> Ending --> Erasing --> Releasing --> Idle
//	           |   '--> Retracting -------------------------------------^ ^
//	           '--no holder took it---------------------------------------'
//
// Any state leads to Stopped. Each event is a method, whose actions are good
// until the next one is called.
type Owner struct {
	node    Node
	timing  Timing
	options Options
	now     time.Duration
	actions []Action
	calls   uint64

	state State
	log   *log
	// stopped is why, in Stopped.
	stopped error
	// waiting requests are looked at again after each answer.
	waiting []request

	// fresh lies over destaging, which lies over the disk.
	fresh, destaging Extents
	// charged is what queued and dirty changes take of the budgets.
	charged   int64
	journaled uint64
	// direct counts the changes that went around the log, and directFlushed those known durable.
	direct, directFlushed uint64

	// job is the one action, Append aside, that the log waits for. If it failed,
	// fault says why, and it is tried again at jobAt.
	job   Action
	jobAt time.Duration
	fault error
	// legacy is what a stopped owner does once its job is over.
	legacy Action

	// reason is why the last log ended; no new one starts before retryAt.
	reason  error
	retryAt time.Duration
	// idle is how long the next log may go unused, and idledAt when one last did.
	idle, idledAt time.Duration
}

// NewOwner returns the owner of a volume whose Replay is done.
func NewOwner(now time.Duration, node Node, timing Timing, options Options) *Owner {
	// The owner before may have left writes unflushed, hence direct.
	return &Owner{node: node, timing: timing, options: options, direct: 1, jobAt: Never, retryAt: now, idledAt: now - timing.MaxIdle}
}

// State returns the current state.
func (o *Owner) State() State { return o.state }

// Err returns why the owner has stopped, or nil.
func (o *Owner) Err() error { return o.stopped }

// Fault returns why the disk or the catalog holds things up, or nil.
func (o *Owner) Fault() error { return o.fault }

// Journaled counts the bytes of writes that holders have acknowledged.
func (o *Owner) Journaled() uint64 { return o.journaled }

// Overlaid is false while reads can go straight to the disk.
func (o *Owner) Overlaid() bool { return len(o.fresh)+len(o.destaging) > 0 || o.state == Stopped }

// Overlay appends the dirty parts of a range, oldest first, and reports whether
// the disk has nothing to add. Take it before reading the disk: the other way
// round, data could be destaged in between and be missed in both places.
func (o *Owner) Overlay(dst []Extent, off, end int64) (parts []Extent, whole bool, err error) {
	parts, older := o.destaging.collect(dst, off, end)
	parts, newer := o.fresh.collect(parts, off, end)
	return parts, older || newer, o.stopped
}

// Deadline is when to call Wake.
func (o *Owner) Deadline() time.Duration {
	switch l := o.log; {
	case o.state == Starting:
		return l.began + o.timing.Start
	case o.state == Logging && o.job.Op == 0:
		return min(o.beatAt(), o.destageAt(), o.idleAt())
	}
	return o.jobAt
}

// Wake says that time has passed. It may come early or late.
func (o *Owner) Wake(now time.Duration) []Action {
	o.at(now)
	if o.state == Starting && now >= o.Deadline() {
		o.state = Bypassed
	}
	if now >= o.jobAt {
		o.work(o.job)
	}
	o.review()
	return o.reconsider()
}

// Answer gives the result of an action. One that comes again is ignored, except
// that it repeats the Done of a WriteThrough or FlushDisk.
func (o *Owner) Answer(now time.Duration, a *Action, r Result) []Action {
	o.at(now)
	switch {
	case a.Op == WriteThrough:
		o.WroteThrough()
		return o.done(a.ID, r.Err)
	case a.Op == FlushDisk:
		if r.Err == nil {
			o.directFlushed = max(o.directFlushed, a.Number)
		}
		return o.done(a.ID, r.Err)
	case !a.Op.Answered():
	case o.log != nil && a.call == o.log.appending:
		o.appended(a.Batch, r.Replies)
	case a.call == o.job.call:
		o.worked(*a, r.Err)
		o.review()
	}
	return o.reconsider()
}

// SetOptions applies to the requests that follow.
func (o *Owner) SetOptions(now time.Duration, options Options) []Action {
	o.at(now)
	if o.options = options; !options.WriteBack {
		o.end(nil)
	}
	return o.reconsider()
}

// Stop fails all requests with why, and leaves the log for the next owner. Begin
// no earlier action on the disk after it, but answer them all.
func (o *Owner) Stop(now time.Duration, why error) []Action {
	o.at(now)
	o.stop(why)
	return o.reconsider()
}

func (o *Owner) stop(why error) {
	if o.state == Stopped {
		return
	}
	if l := o.log; l != nil {
		o.waiting = slices.Concat(o.waiting, l.sent, l.queue)
		stranded := slices.Clone(o.destaging) // the shell may be reading it
		for _, e := range o.fresh {
			stranded = stranded.With(e)
		}
		if len(stranded) > 0 {
			o.legacy = Action{Op: KeepRemains, Record: l.record, Batch: Batch{Changes: stranded}}
		} else if l.entered {
			o.legacy = Action{Op: Bequeath, Record: l.record}
		}
	}
	o.refund(o.charged)
	o.state, o.stopped, o.log, o.fresh, o.destaging = Stopped, why, nil, nil, nil
	if o.jobAt != Never {
		o.job, o.jobAt = Action{}, Never
	}
}

// Status is what an Owner knows of a volume's write-back.
type Status struct {
	DirtyBytes int64
	// Record is the log to describe, if any. Active says that it takes writes.
	Record *Record
	Active bool
	// Ready says that a write would begin a log, if there are holders.
	Ready  bool
	Reason string
}

// squeezeMemory is how long the status tells of a write that waited for its share.
const squeezeMemory = 5 * time.Second

// Status changes nothing.
func (o *Owner) Status(now time.Duration) (s Status) {
	for _, e := range slices.Concat(o.destaging, o.fresh) {
		s.DirtyBytes += int64(len(e.Data))
	}
	switch l := o.log; {
	case o.state == Stopped:
		s.Reason = o.stopped.Error()
	case l != nil && o.fault != nil:
		s.Record, s.Reason = l.record, o.fault.Error()
	case l != nil && l.reason != nil:
		s.Record, s.Reason = l.record, l.reason.Error()
	case o.state == Logging:
		if s.Record, s.Active = l.record, true; now < l.squeezedAt+squeezeMemory {
			s.Reason = fmt.Sprintf("writes wait for the disk, since other volumes' dirty data leaves this one %d KiB; "+
				"look for volumes whose disk is slow or hung", o.share()>>10)
		}
	case !o.options.WriteBack:
	case o.state == Bypassed && !l.over:
		s.Reason = "waiting for the catalog to record the journal's holders"
	case now < o.retryAt:
		s.Reason = o.reason.Error()
	default:
		s.Ready = true
	}
	return s
}

// at begins an event.
func (o *Owner) at(now time.Duration) {
	clear(o.actions) // they hold on to data
	o.now, o.actions = now, o.actions[:0]
}

func (o *Owner) do(a Action) []Action {
	o.actions = append(o.actions, a)
	return o.actions
}

func (o *Owner) done(id uint64, err error) []Action { return o.do(Action{Op: Done, ID: id, Err: err}) }
