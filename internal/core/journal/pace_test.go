package journal

import (
	"slices"
	"testing"
	"time"
)

const (
	writeSize = 32 << 10
	// roundTrip is what any action takes beyond the disk's time, so holders take 160 MB a second.
	roundTrip = 200 * time.Microsecond
)

// rig has a guest that writes without a pause, quick holders and a disk of a fixed rate. Nothing is left to chance.
type rig struct {
	*Owner
	t     *testing.T
	clock time.Duration
	// rate is the disk's, in bytes a second, and share what the holders allow.
	rate, share int64
	events      []timed
	requests    []func()

	// written counts the guest's bytes. longest is the worst wait of a write, and most the most that was dirty.
	written, most int64
	longest       time.Duration
}

type timed struct {
	at  time.Duration
	run func()
}

func (r *rig) Propose(mode Mode, _ Footing) *Record {
	return &Record{Log: uint64(len(r.requests)), Holders: []Holder{{Name: "a"}}, Indexing: NodesIndex, Flush: mode}
}
func (*rig) Review(*Record, Mode, Footing) (gone, better bool) { return false, false }
func (*rig) Spares(*Record, []Holder) []Holder                 { return nil }

// newRig begins with a log that has so many dirty bytes, if any.
func newRig(t *testing.T, options Options, rate, share, dirty int64) *rig {
	r, from := &rig{t: t, rate: rate, share: share}, &Replay{}
	if dirty > 0 {
		record := r.Propose(ToJournal, Bare).pinned(uint64(dirty / writeSize))
		from.logs = []foundLog{{record, record.Holders, Summary{Dirty: dirty, Synced: true}}}
	}
	r.Owner = NewOwner(0, r, DefaultTiming(), options, from)
	r.take(r.Wake(0))
	r.keepWriting(make([]byte, writeSize))
	return r
}

func (r *rig) request(then func()) uint64 {
	r.requests = append(r.requests, then)
	return uint64(len(r.requests))
}

func (r *rig) keepWriting(data []byte) {
	began := r.clock
	r.take(r.Write(began, r.request(func() {
		r.written, r.longest = r.written+writeSize, max(r.longest, r.clock-began)
		r.keepWriting(data)
	}), Extent{0, writeSize, data}))
}

func (r *rig) take(actions []Action) {
	for _, a := range actions {
		result := Result{Replies: []Reply{{Share: r.share}}}
		switch a.Op {
		case Done:
			if a.Err != nil {
				r.t.Fatal(a)
			}
			r.events = append(r.events, timed{r.clock, r.requests[a.ID-1]})
			continue
		case WriteThrough:
			result.Cost = a.Change.Cost()
		case Seal:
			result.Replies[0].Summary = Summary{Last: a.Number, Synced: true}
		case Destage: // no write overwrites another
			result.Cost = min(1<<20, r.round.cost-a.From)
			if result.Next = a.From + result.Cost; result.Next == r.round.cost {
				result.Next = End
			}
		}
		took := roundTrip + time.Duration(result.Cost*int64(time.Second)/r.rate)
		r.events = append(r.events, timed{r.clock + took, func() { r.take(r.Answer(r.clock, &a, result)) }})
	}
	r.most = max(r.most, r.Dirty())
}

// pass returns the rate at which the guest wrote meanwhile.
func (r *rig) pass(d time.Duration) (rate float64) {
	for end, before := r.clock+d, r.written; ; {
		next := timed{max(r.clock, r.Deadline()), func() { r.take(r.Wake(r.clock)) }}
		first := -1
		for i, e := range slices.Backward(r.events) {
			if e.at <= next.at {
				next, first = e, i
			}
		}
		if r.clock = min(next.at, end); next.at > end {
			return float64(r.written-before) / d.Seconds()
		}
		if first >= 0 {
			r.events = slices.Delete(r.events, first, first+1)
		}
		next.run()
	}
}

// await returns how long a flush or a drain takes.
func (r *rig) await(event func(time.Duration, uint64) []Action, limit time.Duration) time.Duration {
	began, done := r.clock, false
	r.take(event(began, r.request(func() { done = true })))
	for !done {
		if r.pass(10 * time.Millisecond); r.clock > began+limit {
			r.t.Fatalf("no answer within %v, with %d bytes dirty", limit, r.Dirty())
		}
	}
	return r.clock - began
}

func TestWritesSlowSmoothlyToTheDisksRate(t *testing.T) {
	const disk, share = 10 << 20, 256 << 20
	r := newRig(t, Options{WriteBack: true, FlushToJournal: true}, disk, share, 0)
	rate := r.pass(500 * time.Millisecond)
	if rate < 10*disk {
		t.Errorf("an empty journal takes only %.0f bytes a second", rate)
	}
	for range 60 {
		if rate = r.pass(500 * time.Millisecond); rate < disk/2 {
			t.Errorf("at %v writes go at %.2f of the disk's rate", r.clock, rate/disk)
		}
	}
	if rate = r.pass(10 * time.Second); rate < 0.9*disk || rate > 1.1*disk {
		t.Errorf("writes settle at %.2f of the disk's rate", rate/disk)
	}
	if r.longest > 50*time.Millisecond || r.most > share || r.most < share/2 {
		t.Errorf("a write waited for %v, and up to %d bytes were dirty", r.longest, r.most)
	}
}

func TestADrainUnderSteadyWritesEndsWithAShortPause(t *testing.T) {
	const disk, dirty = 100 << 20, 4 << 30
	r := newRig(t, Options{WriteBack: true, FlushToJournal: true}, disk, 8<<30, dirty)
	r.pass(time.Second)
	before := r.written
	took := r.await(r.Drain, 2*dirty/disk*time.Second)
	rate := float64(r.written-before) / took.Seconds()
	if r.pass(time.Second); r.longest >= time.Second || rate < disk/10 {
		t.Errorf("in a drain of %v a write waited for %v, and writes went at %.2f of the disk's rate", took, r.longest, rate/disk)
	}
}

func TestAVolumeThatFlushesToTheDiskGathersLittle(t *testing.T) {
	for _, disk := range []int64{2 << 20, 10 << 20, 100 << 20} {
		r := newRig(t, Options{WriteBack: true}, disk, 8<<30, 0)
		r.pass(10 * time.Second)
		if took := r.await(r.Flush, time.Minute); took > 5*time.Second || r.most > 64<<20 || r.longest > time.Second {
			t.Errorf("at %d bytes a second a flush took %v, a write %v, and %d bytes were dirty", disk, took, r.longest, r.most)
		}
	}
}

// In a full pool each round fails at the first write that needs space.
func TestALogDrainsAfterManyRoundsThatFailedHalfway(t *testing.T) {
	const dirty = 4 * writeSize
	r := &rig{}
	record := r.Propose(ToJournal, Bare).pinned(4)
	o := NewOwner(0, r, DefaultTiming(), Options{}, &Replay{logs: []foundLog{{record, record.Holders, Summary{Dirty: dirty, Synced: true}}}})
	now, limit, failures := time.Duration(0), o.pace.limit, 0
	for actions := slices.Clone(o.Wake(0)); o.Overlaid(); {
		if len(actions) == 0 {
			now = max(now, o.Deadline())
			actions = slices.Clone(o.Wake(now))
			continue
		}
		a, result := actions[0], Result{Next: End, Replies: []Reply{{Summary: Summary{Last: 4, Synced: true}}}}
		switch {
		case a.Op != Destage:
		case a.From == 0 && (a.Number == 0 || o.pace.limit != limit):
			t.Fatalf("after %d failures a round goes up to batch %d, under a limit of %d", failures, a.Number, o.pace.limit)
		case a.From == 0:
			result.Next, result.Cost = dirty/2, dirty/2
		case failures < 20:
			result.Err, failures = errFault, failures+1
		}
		actions = append(actions[1:], o.Answer(now, &a, result)...)
	}
}
