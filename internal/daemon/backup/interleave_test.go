package backup

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/cardd/cardd/internal/daemon/backup/objects"
	"github.com/cardd/cardd/internal/leaf/fault"
)

var seeds = flag.Uint64("seeds", 6, "how many interleavings to try")

// world lets several nodes use one store, one request at a time, in an order
// that a seed picks. Nodes pause and crash, and the store's clock jumps.
type world struct {
	*site
	dice *rand.Rand

	mu      sync.Mutex
	waiting []*call
	history []string
	// disks has the content of each name; owed has those that must exist, and held the IDs that must be readable.
	disks    map[string]*disk
	owed     map[string]bool
	deleting map[string]bool
	held     map[*actor]Info
}

func newWorld(s *site) *world {
	return &world{site: s, disks: map[string]*disk{}, owed: map[string]bool{}, deleting: map[string]bool{}, held: map[*actor]Info{}}
}

// The compressor's channels must not be made in a test's bubble.
var _ = must(decoder().DecodeAll(encoder().EncodeAll(zeroBlock[:], nil), nil))

type call struct {
	by   *actor
	what string
	// effect is that of a call which changes the store. It may come after its caller has crashed.
	effect func()
	turn   chan struct{}
}

// actor is a node, and its view of the store.
type actor struct {
	*world
	name    string
	crashed bool
	// wakes is the step until which it is paused.
	wakes int
}

func (a *actor) await(what string, effect func()) error {
	c := &call{a, what, effect, make(chan struct{})}
	a.mu.Lock()
	if a.crashed {
		close(c.turn)
	} else {
		a.waiting = append(a.waiting, c)
	}
	a.mu.Unlock()
	if <-c.turn; a.crashed {
		return fault.ErrUnreachable
	}
	return nil
}

func (a *actor) Put(ctx context.Context, name string, data []byte) error {
	data = bytes.Clone(data)
	return a.await("put "+name, func() { _ = a.memoryStore.Put(ctx, name, data) })
}

func (a *actor) Delete(ctx context.Context, name string) error {
	return a.await("delete "+name, func() { _ = a.memoryStore.Delete(ctx, name) })
}

func (a *actor) Get(ctx context.Context, name string, off int64, p []byte) ([]byte, error) {
	if err := a.await("get "+name, nil); err != nil {
		return nil, err
	}
	return a.memoryStore.Get(ctx, name, off, p)
}

// List has pages of one object.
func (a *actor) List(_ context.Context, prefix string, visit func(objects.Object) error) error {
	for last := ""; ; {
		if err := a.await("list "+cmp.Or(last, prefix), nil); err != nil {
			return err
		}
		o := a.after(prefix, last)
		if last = o.Name; last == "" {
			return nil
		}
		if err := visit(o); err != nil {
			return err
		}
	}
}

func (w *world) locked(work func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	work()
}

// act does one command.
func (a *actor) act(ctx context.Context, dice *rand.Rand) error {
	r := a.through(a)
	all, err := r.List(ctx)
	if err != nil {
		return err
	}
	var other Info
	if len(all) > 0 {
		other = all[dice.IntN(len(all))]
	}
	switch roll := dice.IntN(10); {
	case len(all) == 0 || roll < 5:
		return a.create(ctx, dice, other)
	case roll < 9:
		return a.remove(ctx, other)
	}
	if err := a.hold(ctx, other); err != nil {
		return err
	}
	var d *disk
	a.locked(func() { d = a.disks[other.Name()] })
	if err := restores(ctx, r, other.ID, d); err != nil {
		return err
	}
	a.locked(func() { delete(a.held, a) })
	return r.Release(ctx, other.ID, a.name)
}

func (a *actor) remove(ctx context.Context, info Info) error {
	a.locked(func() { a.deleting[info.Name()] = true })
	return a.through(a).Delete(ctx, info, false)
}

func (a *actor) hold(ctx context.Context, info Info) error {
	err := a.through(a).Hold(ctx, info.ID, a.name)
	if err == nil {
		a.locked(func() { a.held[a] = info })
	}
	return err
}

func (a *actor) make(ctx context.Context, name string, d *disk, base *Info) (Info, error) {
	a.locked(func() { a.disks[name] = d })
	info, err := a.through(a).Create(ctx, d.info(name), d, base, nil)
	if err == nil {
		a.locked(func() { a.owed[name] = true })
	}
	return info, err
}

// unexpected is nil for what a race may rightly end in.
func (a *actor) unexpected(err error) error {
	if err == nil || a.crashed || errors.Is(err, fault.ErrNotFound) || errors.Is(err, fault.ErrConflict) {
		return nil
	}
	return fmt.Errorf("node %s: %w", a.name, err)
}

func (a *actor) create(ctx context.Context, dice *rand.Rand, other Info) error {
	var base *Info
	var name string
	var d *disk
	a.locked(func() {
		// It takes up what another node has begun, or changes a backup a little.
		for _, begun := range slices.Sorted(maps.Keys(a.disks)) {
			if !a.owed[begun] && !a.deleting[begun] && dice.IntN(3) == 0 {
				name, d = begun, a.disks[begun]
				return
			}
		}
		if d = newDisk(2 * leafSize); other.ID != "" {
			d, base = a.disks[other.Name()].next(), []*Info{&other, nil}[dice.IntN(2)]
		}
		for range 3 {
			d.write(dice.Int64N(2)*leafSize+dice.Int64N(3)*chunkSize, random(dice.Uint64N(12), (1+2*dice.IntN(2))*blockSize))
		}
		name = fmt.Sprintf("v%d@%d", dice.IntN(3), len(a.disks))
		a.disks[name] = d
	})
	_, err := a.make(ctx, name, d, base)
	return err
}

// audit holds the store to what was promised.
func (w *world) audit(ctx context.Context) error {
	r := w.node()
	all, err := r.List(ctx)
	for name := range w.owed {
		if !w.deleting[name] && !slices.ContainsFunc(all, func(info Info) bool { return info.Name() == name }) {
			return fmt.Errorf("%s is lost", name)
		}
	}
	for _, info := range slices.AppendSeq(all, maps.Values(w.held)) {
		if err := restores(ctx, r, info.ID, w.disks[info.Name()]); err != nil {
			return fmt.Errorf("%s, %s: %w", info.Name(), info.ID, err)
		}
	}
	return err
}

func (w *world) run(ctx context.Context, seed uint64) (err error) {
	var actors sync.WaitGroup
	failures := make(chan error, 100)
	for i := range uint64(4) {
		actors.Go(func() {
			dice := rand.New(rand.NewPCG(seed, i+1))
			for command := range 7 {
				a := &actor{world: w, name: fmt.Sprint(i, ".", command)}
				if err := a.unexpected(a.act(ctx, dice)); err != nil {
					failures <- err
				}
			}
		})
	}
	var last *actor
	for step := 0; ; step++ {
		if synctest.Wait(); len(w.waiting) == 0 {
			break
		}
		c := w.pick(step, last)
		last, w.history = c.by, append(w.history, c.by.name+" "+c.what)
		if c.effect != nil {
			c.effect()
		}
		if err == nil && c.effect != nil && w.dice.IntN(8) == 0 {
			err = w.audit(ctx)
		}
		close(c.turn)
	}
	actors.Wait()
	if len(failures) > 0 {
		return <-failures
	}
	return cmp.Or(err, w.audit(ctx))
}

// pick takes the next call, and lets mishaps happen.
func (w *world) pick(step int, last *actor) *call {
	slices.SortStableFunc(w.waiting, func(a, b *call) int { return strings.Compare(a.by.name, b.by.name) })
	for {
		i := w.dice.IntN(len(w.waiting))
		if again := slices.IndexFunc(w.waiting, func(c *call) bool { return c.by == last }); again >= 0 && w.dice.IntN(4) != 0 {
			i = again
		}
		c := w.waiting[i]
		// Mishaps gather around the calls that change the store.
		odds := 400
		if c.effect != nil {
			odds = 40
		}
		switch roll := w.dice.IntN(odds); {
		case c.by.wakes > step:
			step++
		case roll < 4:
			c.by.wakes = step + w.dice.IntN(800)
		case roll < 6:
			w.now = w.now.Add(2 * abandonedAfter)
		case roll < 7 && !c.by.crashed:
			c.by.crashed, c.by.wakes = true, step+w.dice.IntN(400)
			w.waiting[i] = &call{c.by, c.what + " (late)", c.effect, make(chan struct{})}
			return &call{c.by, "crashes", nil, c.turn}
		default:
			w.waiting = slices.Delete(w.waiting, i, i+1)
			return c
		}
	}
}

func TestNoInterleavingLosesABackup(t *testing.T) {
	t.Parallel()
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(newSite(t))
				w.dice = rand.New(rand.NewPCG(seed, 0))
				if err := w.run(t.Context(), seed); err != nil {
					t.Fatalf("%v\n%s", err, strings.Join(w.history, "\n"))
				}
				// Whatever crashed, nothing is kept for good.
				w.now = w.now.Add(2 * abandonedAfter)
				last, _ := w.backUp("last@1", fullDisk(1, blockSize), nil)
				for name, d := range w.disks {
					if err := w.node().Delete(t.Context(), d.info(name), true); !errors.Is(err, fault.ErrNotFound) {
						check(t, err)
					}
				}
				w.delete(last)
				w.expectEmpty()
			})
		})
	}
}
