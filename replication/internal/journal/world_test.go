package journal

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/logstore"
	"github.com/cardd/cardd/internal/testkit/memdisk"
	"github.com/cardd/cardd/replication/internal/banktest"
	"github.com/cardd/cardd/replication/internal/held"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/shelf"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	must     = banktest.Must
	errFault = errors.New("injected fault")
	back     = Options{WriteBack: true}
	toPeers  = Options{WriteBack: true, FlushToPeers: true}
	durable  = Options{WriteBack: true, FlushToJournal: true}
	owner    = Holder{Name: "owner", Domain: "home"}
)

type ailment int

const (
	healthy ailment = iota
	unreachable
	// mute holders execute requests, but their replies never come.
	mute
	lying
	ailments
)

// machine is a node, with a drive, or a volunteer, with a shelf.
type machine struct {
	drive   banktest.Drive
	boot    logstore.Boot
	node    *held.Journals
	shelf   *shelf.Shelf
	ailment ailment
	// began has the logs that it has held since it last lost any.
	began map[uint64]bool
}

func (m *machine) used() int64 {
	if m.node == nil {
		return m.shelf.Usage(nil).Used
	}
	return m.node.Usage().Used
}

// world is a catalog, a disk and holders, in virtual time.
type world struct {
	t     *testing.T
	store banktest.Store
	disk  *memdisk.Disk
	dir   string
	term  uint64

	mu        sync.Mutex
	holders   []Holder
	machines  map[string]*machine
	accused   []string
	diskFault error
	diskDelay time.Duration
	// self is the node of the next keeper.
	self         Holder
	alone, older bool
}

func newWorld(t *testing.T, holders int, size int64) *world {
	w := &world{t: t, disk: memdisk.New(size), dir: t.TempDir(), machines: map[string]*machine{}, diskDelay: 5 * time.Millisecond, self: owner}
	w.wipe(owner)
	for i := range holders {
		w.add(Holder{Name: fmt.Sprint("h", i), Domain: fmt.Sprint("d", i)})
	}
	w.disk.SetHook(func(op memdisk.Op, _, _ int64) error {
		w.mu.Lock()
		fault, delay := w.diskFault, w.diskDelay
		w.mu.Unlock()
		if op == memdisk.OpRead {
			return nil
		}
		time.Sleep(delay)
		return fault
	})
	return w
}

func (w *world) locked(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

func (w *world) add(h Holder) {
	w.wipe(h)
	w.locked(func() { w.holders = append(w.holders, h) })
}

// wipe gives a holder an empty drive or memory.
func (w *world) wipe(h Holder) {
	m := &machine{began: map[uint64]bool{}, boot: logstore.Boot{1}}
	if h.Volunteer {
		var err error
		m.shelf, err = shelf.New(32 << 20)
		must(w.t, err)
		w.t.Cleanup(func() { must(w.t, m.shelf.Close()) })
	} else {
		m.drive = banktest.Drive{Disk: memdisk.New(48 << 20)}
		w.start(m)
	}
	w.locked(func() { w.machines[h.Name] = m })
}

func (w *world) start(m *machine) {
	var err error
	m.node, err = held.Open(held.Config{Medium: m.drive, Size: m.drive.Size(), Boot: m.boot, Cluster: func() uint64 { return 1 }, Log: zap.NewNop()})
	must(w.t, err)
	synctest.Wait()
}

// restart kills a node. With rng its host loses power too.
func (w *world) restart(name string, rng *rand.Rand) {
	synctest.Wait()
	next := *w.machine(name)
	if rng != nil {
		next.drive.Crash(rng)
		next.boot[0]++
		next.began = map[uint64]bool{}
	}
	w.start(&next)
	w.locked(func() { w.machines[name] = &next })
}

func (w *world) machine(name string) (m *machine) {
	w.locked(func() { m = w.machines[name] })
	return m
}

func (w *world) afflict(name string, a ailment) { w.locked(func() { w.machines[name].ailment = a }) }

func (w *world) failDisk(err error) { w.locked(func() { w.diskFault = err }) }

// view is the world as one node sees it.
type view struct {
	*world
	self Holder
}

func (v view) Candidates() (holders []Holder) {
	v.locked(func() { holders = append(holders, v.holders...) })
	return slices.DeleteFunc(holders, func(h Holder) bool { return h == v.self })
}

func (v view) Clean(log uint64, at core.View, off, end int64) bool {
	return v.machine(v.self.Name).node.Clean(log, at, off, end)
}

func (w *world) Alone() bool { return w.alone }
func (w *world) Older() bool { return w.older }

func (w *world) Accuse(h Holder) { w.locked(func() { w.accused = append(w.accused, h.Name) }) }

func (w *world) Call(ctx context.Context, h Holder, request []byte) ([]byte, error) {
	time.Sleep(100 * time.Microsecond)
	r, err := shelf.Decode(request)
	w.mu.Lock()
	m := w.machines[h.Name]
	if err != nil || m == nil || m.ailment == unreachable || ctx.Err() != nil {
		w.mu.Unlock()
		return nil, errFault
	}
	ailment := m.ailment
	var reply []byte
	if m.node != nil {
		reply = m.node.Serve(request, nil)
	} else {
		reply = m.shelf.Serve(nil, request, nil)
	}
	if (r.Op == shelf.Append || r.Op == shelf.Log) && r.A == 1 {
		m.began[r.ID] = true
	}
	w.mu.Unlock()
	switch {
	case ailment == mute:
		<-ctx.Done()
		return nil, ctx.Err()
	case ailment == lying && (r.Op == shelf.Fetch && h.Volunteer || r.Op == shelf.Lookup && len(reply) > 512 && reply[len(reply)-2] != 0):
		reply[len(reply)-1] ^= 1
	}
	time.Sleep(100 * time.Microsecond)
	return reply, nil
}

// keeper starts the owner's process.
func (w *world) keeper() *Keeper {
	return NewKeeper(Config{Store: &w.store, Hosts: view{w, w.self}, Self: w.self, Durable: true, Dir: w.dir, Log: zap.NewNop()})
}

// open begins the next term.
func (w *world) open(ctx context.Context, k *Keeper, o Options) (*Journal, error) {
	w.term++
	j, err := k.Open(ctx, "v", w.term, w.disk, o)
	if err == nil {
		w.t.Cleanup(j.Abandon)
	}
	return j, err
}

func (w *world) mustOpen(o Options) *Journal {
	w.t.Helper()
	j, err := w.open(w.t.Context(), w.keeper(), o)
	must(w.t, err)
	return j
}

func (w *world) record() *core.Record {
	r, err := records.Get[core.Record](&w.store, recordPrefix+"v")
	must(w.t, err)
	return r
}

// replayable reports whether a healthy holder has had each recorded log from its start.
func (w *world) replayable() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return !slices.ContainsFunc(w.record().Logs(), func(r *core.Record) bool {
		return !slices.ContainsFunc(r.Holders, func(h Holder) bool {
			m := w.machines[h.Name]
			return m.began[r.Log] && m.ailment == healthy
		})
	})
}

func (w *world) held() (bytes int64) {
	for _, m := range w.machines {
		bytes += m.used()
	}
	return bytes
}
