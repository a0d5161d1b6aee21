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
	// is safe as no log has a change yet.
	Bypassed
	// Logging journals a write.
	Logging
	// Draining has only logs that have ended. A write begins another over them if it can, or else waits.
	Draining
	// Retracting takes a log that never had a change out of the catalog. A write goes to the disk.
	Retracting
	// Stopped fails everything.
	Stopped
)

func (s State) String() string {
	return [...]string{"idle", "starting", "bypassed", "logging", "draining", "retracting", "stopped"}[s]
}

// Options are a volume's write settings.
type Options struct{ WriteBack, FlushToPeers, FlushToJournal bool }

// Footing is what a new log would lie on.
type Footing uint8

const (
	// Bare is the disk. Only such a log may have holders without an index.
	Bare Footing = iota
	// Stacked is other logs. It will do only if it is as safe as Bare would be.
	Stacked
	// Bridging is logs that take long to drain, so any holder is better than none.
	Bridging
)

// Node is what an Owner asks of the node that it runs on. No method may block.
type Node interface {
	// Propose returns the record of a new log in the owner's term, with a random ID
	// and key, or nil if there are no holders. It is ToDisk if they cannot serve the mode.
	Propose(Mode, Footing) *Record
	// Review reports whether a holder of r has gone, and whether such a proposal would be safer.
	Review(r *Record, mode Mode, footing Footing) (gone, better bool)
	// Spares lists, best first, the nodes that should get a copy of a log that only sound have.
	Spares(r *Record, sound []Holder) []Holder
}

// Owner is one term's view of a volume: its disk, with dirty data on top.
//
//	Idle --> Starting, Bypassed --> Logging --> Draining --> Idle
//	           |  ^---------------------------------'         ^
//	           '--> Retracting -------------------------------'
//
// Any state leads to Stopped. Each event is a method, whose actions are good
// until the next one is called.
type Owner struct {
	node    Node
	term    uint64
	timing  Timing
	options Options
	now     time.Duration
	actions []Action
	calls   uint64

	// logs is the stack, oldest first. open is the newest, until it ends.
	logs []*log
	open *log
	// begun numbers the logs, and retired counts the times that one was sealed or left the stack.
	begun, retired uint64
	// releasing has the calls that free them.
	releasing []uint64
	// stopped is why, in Stopped.
	stopped error
	// waiting requests are looked at again after each answer. drains counts those among them.
	waiting []request
	drains  int

	pace      pace
	journaled uint64
	// direct counts the changes that went around the logs, and directFlushed those known durable.
	direct, directFlushed uint64
	// easing answers the flushes of a ToDisk volume from the journal, while it has more than a flush could wait for.
	easing bool

	round             round
	storing, entering job
	// offered is the stack that entering commits.
	offered []*Record

	// reason is why the last log ended; no new one starts before retryAt.
	reason            error
	retryAt, reviewAt time.Duration
	// idle is how long the next log may go unused, and idledAt when one last did.
	idle, idledAt time.Duration
}

// job is a kind of action of which one runs at a time. If it failed, fault says
// why, and it is tried again at retryAt.
type job struct {
	call    uint64
	retryAt time.Duration
	fault   error
}

func (j job) free(now time.Duration) bool { return j.call == 0 && (j.fault == nil || now >= j.retryAt) }

// NewOwner returns the owner of a volume whose Replay is done. It needs a Wake at its Deadline.
func NewOwner(now time.Duration, node Node, timing Timing, options Options, from *Replay) *Owner {
	// The owner before may have left writes unflushed, hence direct.
	o := &Owner{node: node, term: from.term, timing: timing, options: options, now: now, direct: 1, retryAt: now, idledAt: now - timing.MaxIdle}
	for _, found := range from.logs {
		o.inherit(found)
		o.easing = o.easing || found.record.Flush != ToDisk
	}
	o.pace.limit = o.pace.roomFor(o.pace.dirty)
	o.ease()
	return o
}

// State returns the current state.
func (o *Owner) State() State {
	switch l := o.open; {
	case o.stopped != nil:
		return Stopped
	case l != nil && l.entered != nil:
		return Logging
	case l != nil && (o.covered() || o.now < l.began+o.timing.Start):
		return Starting
	case l != nil:
		return Bypassed
	case o.covered():
		return Draining
	case len(o.logs) > 0:
		return Retracting
	}
	return Idle
}

// covered reports whether a log that the catalog may name could undo a write to the disk.
func (o *Owner) covered() bool {
	return slices.ContainsFunc(o.logs, func(l *log) bool { return l.used })
}

// Err returns why the owner has stopped, or nil.
func (o *Owner) Err() error { return o.stopped }

// Fault returns why the disk or the catalog holds things up, or nil.
func (o *Owner) Fault() error {
	if o.storing.fault == nil && o.covered() {
		return o.entering.fault
	}
	return o.storing.fault
}

// Journaled counts the bytes of writes that holders have acknowledged.
func (o *Owner) Journaled() uint64 { return o.journaled }

// Dirty is the cost of the changes that the disk may lack.
func (o *Owner) Dirty() int64 { return o.pace.backlog() }

// Overlaid is false while reads can go straight to the disk.
func (o *Owner) Overlaid() bool { return o.stopped != nil || slices.ContainsFunc(o.logs, (*log).dirty) }

// Layer is a log that lies over the disk.
type Layer struct {
	Record *Record
	View
}

// Overlay appends the logs with dirty data, newest first. Ask their holders
// before reading the disk: the other way round, data could be destaged in between
// and be missed in both places. If Retired has changed by then, start again.
func (o *Owner) Overlay(dst []Layer) []Layer {
	for _, l := range slices.Backward(o.logs) {
		if l.dirty() {
			dst = append(dst, Layer{l.record, l.view()})
		}
	}
	return dst
}

// Retired changes when a log is first sealed, and when it leaves the stack.
func (o *Owner) Retired() uint64 { return o.retired }

// Deadline is when to call Wake.
func (o *Owner) Deadline() time.Duration {
	next := o.destageAt()
	soon := func(at time.Duration, matters bool) {
		if matters && at > o.now {
			next = min(next, at)
		}
	}
	if l := o.open; l != nil && l.entered != nil {
		next = min(next, o.beatAt(), o.idleAt())
	} else if l != nil {
		soon(l.began+o.timing.Start, true)
	}
	for _, l := range o.logs {
		next = min(next, l.surveyDue())
	}
	soon(o.entering.retryAt, o.entering.fault != nil)
	soon(o.pace.nextAt, len(o.waiting) > 0)
	soon(o.retryAt, len(o.waiting) > 0)
	soon(o.now+o.timing.Beat, len(o.waiting) > 0 && o.open == nil) // a holder may turn up
	return next
}

// Wake says that time has passed. It may come early or late.
func (o *Owner) Wake(now time.Duration) []Action {
	o.at(now)
	return o.reconsider()
}

// Answer gives the result of an action. One that comes again is ignored, except
// that it repeats the Done of a request's WriteThrough or FlushDisk.
func (o *Owner) Answer(now time.Duration, a *Action, r Result) []Action {
	o.at(now)
	switch {
	case a.Op == WriteThrough:
		o.WroteThrough()
		return o.done(a.ID, r.Err)
	case a.Op == FlushDisk && a.call == 0:
		if r.Err == nil {
			o.directFlushed = max(o.directFlushed, a.Number)
		}
		return o.done(a.ID, r.Err)
	case !a.Op.Answered() || o.stopped != nil:
	case a.Op == Release:
		o.releasing = slices.DeleteFunc(o.releasing, func(call uint64) bool { return call == a.call })
	case a.call == o.storing.call:
		o.stored(a, r)
	case a.call == o.entering.call:
		o.entered(r.Err)
	default:
		for _, l := range o.logs {
			switch a.call {
			case l.appending:
				o.appended(l, a.Batch, r.Replies)
			case l.syncing:
				o.synced(l, a, r.Replies)
			case l.tending:
				o.tended(l, a, r)
			}
		}
	}
	return o.reconsider()
}

// SetOptions applies to the requests that follow.
func (o *Owner) SetOptions(now time.Duration, options Options) []Action {
	o.at(now)
	o.options, o.easing = options, o.mode() != ToDisk
	return o.reconsider()
}

// mode is what a flush waits for now.
func (o *Owner) mode() Mode {
	switch {
	case o.options.FlushToPeers:
		return ToPeers
	case o.options.FlushToJournal || o.easing:
		return ToJournal
	}
	return ToDisk
}

func (o *Owner) ease() { o.easing = o.easing && o.pace.dirty > o.pace.flushable() }

// Stop fails all requests with why, and leaves the logs for the next owner. Begin
// no earlier action on the disk after it, but answer them all.
func (o *Owner) Stop(now time.Duration, why error) []Action {
	o.at(now)
	o.stop(why)
	return o.reconsider()
}

func (o *Owner) stop(why error) {
	if o.stopped != nil {
		return
	}
	for _, l := range o.logs {
		o.waiting = slices.Concat(o.waiting, l.sent, l.queue)
	}
	o.stopped, o.logs, o.open, o.pace = why, nil, nil, pace{}
	o.storing, o.entering = job{}, job{}
}

// retry repeats a job after a pause, however often that takes. Each failure fails the requests that wait for it.
func (o *Owner) retry(j *job, doing string, err error) {
	j.retryAt, j.fault = o.now+o.timing.Retry, fmt.Errorf("%s: %w", doing, err)
	if !o.covered() {
		return
	}
	o.waiting = slices.DeleteFunc(o.waiting, func(r request) bool {
		fails := r.needs != needsSync && r.needs != needsPin
		if j == &o.entering {
			fails = r.needs != needsSync && (r.flush || r.drain || o.State() != Logging)
		}
		if fails {
			o.finish(r, j.fault)
		}
		return fails
	})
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

// ask is do for an action whose answer matters. It returns the call.
func (o *Owner) ask(a Action) uint64 {
	o.calls++
	a.call = o.calls
	o.do(a)
	return a.call
}

func (o *Owner) done(id uint64, err error) []Action { return o.do(Action{Op: Done, ID: id, Err: err}) }
