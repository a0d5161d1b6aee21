package journal

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

const diskSize = 16

var errFault = errors.New("injected fault")

type held struct {
	Copy
	batches []Batch
}

// world is a shell over a model disk, catalog and holders, for what the
// simulation lacks: holders without an index, trims and changes that overlap in
// part. It performs actions late and in any order, fails some before or after
// their effect, and repeats answers.
type world struct {
	*testing.T
	seed   uint64
	random *rand.Rand
	faulty bool
	now    time.Duration

	disk, durable [diskSize]byte
	record        *Record
	// logs has each holder's copies.
	logs         map[string]map[uint64]held
	term, lastID uint64
	replayed     [Failed]bool
	owner        *Owner
	// err ended the last replay.
	err               error
	pending           []Action
	repeat            func() []Action
	requests          map[uint64]func(error)
	busy              [diskSize]bool
	allowed, powerCut [diskSize][]byte
}

func (w *world) Propose(mode Mode, footing Footing) *Record {
	if footing != Bare {
		return nil
	}
	holders := []Holder{{Name: "a"}, {Name: "b"}, {Name: "owner"}}
	return &Record{Term: w.term, Log: w.random.Uint64(), Holders: holders, Owner: "owner", Indexing: OwnerIndexes, Flush: mode}
}
func (w *world) Review(*Record, Mode, Footing) (gone, better bool) { return w.fails(), false }
func (w *world) Spares(*Record, []Holder) []Holder                 { return nil }
func (w *world) fails() bool                                       { return w.faulty && w.random.IntN(30) == 0 }

func (w *world) append(h Holder, log uint64, b Batch) error {
	c := w.logs[h.Name][log]
	next, dropped, err := c.Append(b.Number, b.Flushed)
	if err == nil {
		w.logs[h.Name][log] = held{next, append(c.batches, b)[dropped:]}
	}
	return err
}

// lookUp is what the owner's own copy has in the batches up to one.
func (w *world) lookUp(log uint64, v View, upTo uint64) (net Extents) {
	numbers := map[int64]uint64{}
	for _, b := range w.logs["owner"][log].batches {
		for _, e := range b.Changes {
			for off := e.Off; off < e.End && b.Number > v.After && b.Number <= v.Through; off++ {
				net, numbers[off] = net.With(e.Clip(off, off+1)), b.Number
			}
		}
	}
	return slices.DeleteFunc(net, func(e Extent) bool { return numbers[e.Off] > upTo })
}

func (w *world) perform(a *Action) (r Result) {
	if a.Op == Append || a.Op == Seal {
		for _, h := range a.Record.Holders {
			var reply Reply
			switch c := w.logs[h.Name][a.Record.Log]; {
			case w.fails():
				reply.Err = errFault
			case a.Op == Seal:
				reply.Last, reply.Err = c.Seal()
				if w.logs[h.Name][a.Record.Log] = c; a.Record.Indexes(h) {
					reply.Flushed, reply.Dirty, reply.Synced = c.First-1, MinCost, true
				}
			default:
				if reply.Err = w.append(h, a.Record.Log, a.Batch); w.fails() {
					reply.Err = errFault
				}
			}
			r.Replies = append(r.Replies, reply)
		}
		return r
	}
	if w.fails() {
		return Result{Err: errFault}
	}
	switch a.Op {
	case WriteThrough:
		a.Change.Paint(w.disk[:], 0)
	case Destage:
		for _, e := range w.lookUp(a.Record.Log, a.View, a.Number) {
			e.Paint(w.disk[:], 0)
		}
		r.Next = End
	case Restore, FlushDisk:
		for _, e := range a.Changes {
			e.Paint(w.disk[:], 0)
		}
		w.durable = w.disk
	case Fetch:
		c := w.logs[a.Record.Holders[a.Holder].Name][a.Record.Log]
		var skip int
		if skip, r.Err = c.Fetch(a.Number); r.Err == nil {
			r.Batches = c.batches[skip:min(skip+2, len(c.batches))]
		}
	case Release:
		for _, h := range a.Record.Holders {
			delete(w.logs[h.Name], a.Record.Log)
		}
	case LookUp:
		r.Record = w.record
	case Enter, MarkLost:
		var next *Record
		if next, r.Err = a.Edit(w.record); r.Err == nil {
			w.record = next
		}
	}
	if w.fails() {
		r.Err = errFault
	}
	return r
}

func (w *world) take(actions []Action) {
	for _, a := range actions {
		if a.Op != Done {
			w.pending = append(w.pending, a)
		} else if done := w.requests[a.ID]; done != nil {
			delete(w.requests, a.ID)
			done(a.Err)
		}
	}
}

func (w *world) step() {
	if len(w.pending) == 0 || w.random.IntN(10) == 0 {
		w.now += time.Microsecond << w.random.IntN(23)
	} else {
		i := w.random.IntN(len(w.pending))
		a := w.pending[i]
		w.pending = slices.Delete(w.pending, i, i+1)
		r := w.perform(&a)
		if w.repeat != nil {
			w.take(w.repeat())
		}
		w.take(w.owner.Answer(w.now, &a, r))
		w.repeat = func() []Action { return w.owner.Answer(w.now, &a, r) }
	}
	if w.now >= w.owner.Deadline() {
		if w.take(w.owner.Wake(w.now)); w.now >= w.owner.Deadline() {
			w.Fatalf("seed %d: still due after Wake, in state %v", w.seed, w.owner.State())
		}
	}
	got := w.disk
	err := w.owner.Err()
	for _, l := range slices.Backward(w.owner.Overlay(nil)) {
		for _, e := range w.lookUp(l.Record.Log, l.View, l.Through) {
			e.Paint(got[:], 0)
		}
	}
	for i, value := range got {
		if err != nil || !slices.Contains(w.allowed[i], value) {
			w.Fatalf("seed %d: byte %d is %d in state %v, want one of %v: %v", w.seed, i, value, w.owner.State(), w.allowed[i], err)
		}
	}
}

func (w *world) request(done func(error)) uint64 {
	w.lastID++
	w.requests[w.lastID] = done
	return w.lastID
}

func (w *world) write() {
	off, value := w.random.Int64N(diskSize-1), byte(w.random.Uint32())
	change := Extent{off, off + 2, []byte{value, value}}
	if value < 32 {
		value, change.Data = 0, nil
	}
	if w.busy[off] || w.busy[off+1] {
		return
	}
	for i := off; i < off+2; i++ {
		w.busy[i], w.allowed[i], w.powerCut[i] = true, append(w.allowed[i], value), append(w.powerCut[i], value)
	}
	w.take(w.owner.Write(w.now, w.request(func(err error) {
		for i := off; i < off+2; i++ {
			if w.busy[i] = false; err == nil {
				w.allowed[i] = []byte{value}
			}
		}
	}), change))
}

// flush notes that a power cut can bring back nothing older than what is allowed now.
func (w *world) flush(event func(time.Duration, uint64) []Action) {
	var allowed [diskSize][]byte
	var seen [diskSize]int
	for i := range allowed {
		allowed[i], seen[i] = slices.Clone(w.allowed[i]), len(w.powerCut[i])
	}
	w.take(event(w.now, w.request(func(err error) {
		for i := 0; i < diskSize && err == nil; i++ {
			for k, value := range w.powerCut[i][:seen[i]] {
				if !slices.Contains(allowed[i], value) {
					w.powerCut[i][k] = allowed[i][0]
				}
			}
		}
	})))
}

// takeOver ends the owner, and all but one of the copies.
func (w *world) takeOver() {
	if w.owner != nil {
		w.take(w.owner.Stop(w.now, errFault))
		for id := range w.lastID + 1 {
			w.take([]Action{{Op: Done, ID: id, Err: errFault}})
		}
		names, kept := []string{"a", "b", "owner"}, w.random.IntN(3)
		for tries := 0; tries < 3 && w.record != nil && w.logs[names[kept]][w.record.Log].State == Absent; tries++ {
			kept = (kept + 1) % 3
		}
		for i, name := range names {
			if i != kept && w.random.IntN(4) > 0 {
				clear(w.logs[name])
			}
		}
		if w.random.IntN(2) == 0 {
			w.disk = w.durable
			for i := range w.allowed {
				w.allowed[i] = slices.Clone(w.powerCut[i])
			}
		}
	}
	w.term++
	p := w.replay()
	for ; p.State() == Failed; p = w.replay() {
		w.faulty = false
	}
	w.pending, w.repeat, w.faulty = nil, nil, true
	w.owner = NewOwner(w.now, w, DefaultTiming(), Options{WriteBack: true, FlushToPeers: w.random.IntN(2) == 0}, p)
	w.take(w.owner.Wake(w.now))
}

func (w *world) replay() *Replay {
	p, actions := NewReplay(w.term)
	for actions[0].Op != Done {
		w.replayed[p.State()] = true
		a := actions[0]
		r := w.perform(&a)
		if actions = slices.Clone(p.Answer(&a, r)); len(p.Answer(&a, r)) > 0 {
			w.Fatalf("seed %d: a repeated answer to %v counted", w.seed, a)
		}
	}
	if w.err = actions[0].Err; w.err != nil && !w.faulty && w.owner != nil {
		w.Fatalf("seed %d: %v", w.seed, w.err)
	}
	return p
}

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{
		T: t, seed: seed, random: rand.New(rand.NewPCG(seed, 0)), requests: map[uint64]func(error){},
		logs: map[string]map[uint64]held{"a": {}, "b": {}, "owner": {}},
	}
	for i := range diskSize {
		w.allowed[i], w.powerCut[i] = []byte{0}, []byte{0}
	}
	return w
}

func TestNoAcknowledgedWriteIsLost(t *testing.T) {
	var reached [Stopped]bool
	var restored bool
	for seed := range uint64(300) {
		w := newWorld(t, seed)
		w.takeOver()
		for range 1000 {
			switch n := w.random.IntN(200); {
			case n == 0:
				w.takeOver()
			case n == 1:
				w.flush(w.owner.Drain)
			case n < 8:
				w.flush(w.owner.Flush)
			case n < 50:
				w.write()
			}
			w.step()
			reached[w.owner.State()] = true
		}
		w.faulty = false
		for range 500 {
			w.step()
		}
		if w.owner.State() != Idle || len(w.requests) > 0 || w.record != nil || w.owner.Dirty() != 0 {
			t.Fatalf("seed %d: left in state %v, with %d requests, record %v and %d bytes", seed, w.owner.State(), len(w.requests), w.record, w.owner.Dirty())
		}
		restored = restored || w.replayed[Proving] && w.replayed[Fetching] && w.replayed[Writing]
	}
	if i := slices.Index(reached[:], false); i >= 0 {
		t.Errorf("no run reached the state %v", State(i))
	}
	if !restored {
		t.Error("no replay read a copy without an index")
	}
}

func TestTheRemainsOfTheLastReleaseAreReplayedOnlyIfWhole(t *testing.T) {
	for _, whole := range []bool{true, false} {
		w, owner := newWorld(t, 0), Holder{Name: "owner"}
		w.term, w.record = 2, &Record{Term: 1, Log: 7, Holders: []Holder{{Name: "a"}, {Name: "b"}}, Owner: owner.Name}
		batches := []Batch{{Number: 1, Changes: []Extent{{1, 3, []byte{8, 9}}}}}
		if whole {
			batches = append(batches, Batch{Number: 2})
		}
		for _, b := range batches {
			if err := w.append(owner, w.record.Remains().Log, b); err != nil {
				t.Fatal(err)
			}
		}
		switch w.replay(); {
		case whole && (w.err != nil || w.record != nil || w.durable != [diskSize]byte{0, 8, 9}):
			t.Errorf("whole remains leave the disk as %v, and the record as %v: %v", w.durable, w.record, w.err)
		case !whole && (!errors.Is(w.err, ErrLost) || !w.record.Lost || w.disk != [diskSize]byte{}):
			t.Errorf("part of the remains leaves the disk as %v: %v", w.disk, w.err)
		}
	}
}

func TestACopyTakesOnlyItsNextBatch(t *testing.T) {
	for _, c := range []struct {
		before          Copy
		number, flushed uint64
		after           Copy
		err             error
	}{
		{before: Copy{}, number: 1, after: Copy{Open, 1, 1}},
		{before: Copy{}, number: 2, err: ErrMissing},
		{before: Copy{Open, 2, 4}, number: 5, flushed: 3, after: Copy{Open, 4, 5}},
		{before: Copy{Open, 2, 4}, number: 4, err: ErrSequence},
		{before: Copy{Open, 2, 4}, number: 6, err: ErrSequence},
		{before: Copy{Open, 2, 4}, number: 5, flushed: 5, err: ErrSequence},
		{before: Copy{Restored, 2, 4}, number: 5, err: ErrMissing},
		{before: Copy{Sealed, 2, 4}, number: 5, err: ErrSealed},
	} {
		if after, _, err := c.before.Append(c.number, c.flushed); after != cmp.Or(c.after, c.before) || !errors.Is(err, c.err) {
			t.Errorf("%+v: got %+v, %v", c, after, err)
		}
	}
}
