package main

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/journal"
)

const (
	µs = time.Microsecond
	ms = time.Millisecond
	// blocks is the size of a volume. Few make its commands collide.
	blocks = 4
)

// world is one run. All of it happens in events, one at a time, and all chance comes from rand.
type world struct {
	// groups counts the group snapshots that were asked for.
	groups int
	rand   *rand.Rand
	now    time.Duration
	queue  []event
	events uint64
	digest uint64
	// history is kept only if recording is set, which changes nothing else.
	recording bool
	history   []line
	violation *line
	tally     tally
	// calm takes the chance out of delays, for transcripts.
	calm bool

	// task is the one of the tasks that runs, or ran last.
	task  *task
	tasks map[*task]bool
	// device is nil if the layers are files.
	device  *device
	without poolRule

	hosts     []*host
	oracles   []*oracle
	weather   weather
	raft      raft
	layers    map[string]*layer
	allLayers []*layer
	// records are the journals' records, to which the catalog's blobs are indexes.
	records []*journal.Record
	// logs has each log by its ID less 1.
	logs   []begunLog
	timing journal.Timing
	scale  scale
	// frailDisks lets faults harm the journals' disks.
	frailDisks bool
	// These cut all power once a flush has been answered from the journal, or a log pinned.
	cutAfterFlush, cutAfterPin bool
	// clusters makes a first write to a layer copy its neighbour, as in qcow2.
	clusters bool
	ambush   ambush
	// lifelines has the holder of each that is locked, and lifelinesMade counts them all.
	lifelines     map[catalog.Lifeline]*process
	lifelinesMade int64
	// places has the directory of each volume's files. A volume without one stands for a device.
	places map[string]string
	// healed is when the last of the faults so far ends.
	healed time.Duration
}

// scale is how large and how slow a run's journals are.
type scale struct {
	// weight is the cost of a block in journal.MinCost, and page how many go to the disk in one step.
	weight, page int64
	// journal is the size of each host's, and share what it tells owners to stay within.
	journal, share int64
	// sync and destage are the most that a sync of a journal and a step to the disk take.
	sync, destage time.Duration
}

type event struct {
	at     time.Duration
	number uint64
	// on is the process that runs it, or nil for the outside world.
	on  *process
	run func()
}

func (e *event) before(other *event) bool {
	return e.at < other.at || e.at == other.at && e.number < other.number
}

// line is one entry of the history. Those about no volume concern them all.
type line struct {
	at                 time.Duration
	who, volume, words string
}

func (l line) String() string {
	return fmt.Sprintf("%8.3f  %-7s %-3s %s", l.at.Seconds(), l.who, l.volume, l.words)
}

// newWorld has hosts on which nothing runs yet, and no volumes.
func newWorld(seed uint64, nodes int) *world {
	w := &world{
		rand: rand.New(rand.NewPCG(seed, 0)), digest: seed, layers: map[string]*layer{}, tasks: map[*task]bool{},
		lifelines: map[catalog.Lifeline]*process{}, places: map[string]string{"db": "/pool"},
		timing: journal.DefaultTiming(), scale: scale{weight: 1, page: blocks, journal: 64 << 10, share: 4 << 20, sync: 2 * ms},
	}
	first := catalog.Empty()
	first.ClusterID, first.Format = "c0ffee00", catalog.NewestFormat
	w.raft.states = []*catalog.State{first}
	for i := range nodes {
		w.hosts = append(w.hosts, newHost(w, i))
	}
	return w
}

func (w *world) schedule(on *process, delay time.Duration, run func()) {
	w.events++
	w.queue = append(w.queue, event{w.now + max(delay, 0), w.events, on, run})
	for q, i := w.queue, len(w.queue)-1; i > 0 && q[i].before(&q[(i-1)/2]); i = (i - 1) / 2 {
		q[i], q[(i-1)/2] = q[(i-1)/2], q[i]
	}
}

func (w *world) pop() event {
	q, last := w.queue, len(w.queue)-1
	first := q[0]
	q[0], q[last] = q[last], event{}
	w.queue = q[:last]
	for i := 0; 2*i+1 < last; {
		child := 2*i + 1
		if child+1 < last && q[child+1].before(&q[child]) {
			child++
		}
		if !q[child].before(&q[i]) {
			break
		}
		q[i], q[child], i = q[child], q[i], child
	}
	return first
}

func (w *world) after(delay time.Duration, run func()) { w.schedule(nil, delay, run) }

// run goes on until done holds or a rule is broken, for limit at most.
func (w *world) run(limit time.Duration, done func() bool) {
	end := w.now + limit
	for w.violation == nil && !done() {
		if len(w.queue) == 0 || w.queue[0].at > end {
			w.now = end
			return
		}
		e := w.pop()
		w.now = e.at
		w.mix(uint64(e.at) ^ e.number<<40)
		switch p := e.on; {
		case p != nil && p.dead:
		case p != nil && p.paused:
			p.backlog = append(p.backlog, e.run)
		default:
			e.run()
			w.checkRules()
		}
	}
}

func (w *world) mix(n uint64) {
	w.digest = (w.digest ^ n) * 0x9e3779b97f4a7c15
	w.digest ^= w.digest >> 29
}

func (w *world) say(who, volume, format string, args ...any) {
	if w.recording && w.violation == nil {
		w.history = append(w.history, line{w.now, who, volume, fmt.Sprintf(format, args...)})
	}
}

// broken ends the run with a violation.
func (w *world) broken(volume, format string, args ...any) {
	if w.violation == nil {
		w.violation = &line{w.now, "BROKEN", volume, fmt.Sprintf(format, args...)}
		w.history = append(w.history, *w.violation)
	}
}

func (w *world) chance(percent int) bool { return percent > 0 && w.rand.IntN(100) < percent }

func (w *world) between(least, most time.Duration) time.Duration {
	if w.calm {
		return (least + most) / 2
	}
	return least + time.Duration(w.rand.Int64N(int64(most-least)+1))
}

func pick[T any](w *world, from []T) T { return from[w.rand.IntN(len(from))] }

// once passes on only the first call.
func once(then func(error)) func(error) {
	called := false
	return func(err error) {
		if !called {
			called = true
			then(err)
		}
	}
}

// inTurn runs step for 0 up to count, each after the one before, until one fails.
func inTurn(count int, step func(i int, then func(error)), then func(error)) {
	var next func(error)
	i := -1
	next = func(err error) {
		if i++; err != nil || i == count {
			then(err)
		} else {
			step(i, next)
		}
	}
	next(nil)
}

// inOrder is inTurn for steps that differ.
func inOrder(then func(error), steps ...func(then func(error))) {
	inTurn(len(steps), func(i int, then func(error)) { steps[i](then) }, then)
}
