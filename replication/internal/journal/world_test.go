package journal

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/testkit/memdisk"
	"github.com/cardd/cardd/replication/internal/banktest"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/shelf"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	must     = banktest.Must
	errFault = errors.New("injected fault")
	back     = Options{WriteBack: true}
	toPeers  = Options{WriteBack: true, FlushToPeers: true}
	// owner has no machine unless a test starts one, so Abandon stands for a crash.
	owner = Holder{Name: "owner", Domain: "home"}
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

type machine struct {
	shelf   *shelf.Shelf
	ailment ailment
	// began has the logs that it has held since it started.
	began map[uint64]bool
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
}

func newWorld(t *testing.T, holders int, size int64) *world {
	w := &world{t: t, disk: memdisk.New(size), dir: t.TempDir(), machines: map[string]*machine{}, diskDelay: 5 * time.Millisecond}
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
	w.restart(h.Name)
	w.locked(func() { w.holders = append(w.holders, h) })
}

func (w *world) restart(name string) {
	s, err := shelf.New(32 << 20)
	must(w.t, err)
	w.t.Cleanup(func() { must(w.t, s.Close()) })
	w.locked(func() { w.machines[name] = &machine{shelf: s, began: map[uint64]bool{}} })
}

func (w *world) afflict(name string, a ailment) { w.locked(func() { w.machines[name].ailment = a }) }

func (w *world) failDisk(err error) { w.locked(func() { w.diskFault = err }) }

func (w *world) Candidates() (holders []Holder) {
	w.locked(func() { holders = append(holders, w.holders...) })
	return holders
}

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
	reply := m.shelf.Serve(nil, request, nil)
	if r.Op == shelf.Append && r.A == 1 {
		m.began[r.ID] = true
	}
	w.mu.Unlock()
	switch {
	case ailment == mute:
		<-ctx.Done()
		return nil, ctx.Err()
	case ailment == lying && r.Op == shelf.Fetch:
		reply[len(reply)-1] ^= 1
	}
	time.Sleep(100 * time.Microsecond)
	return reply, nil
}

// keeper starts the owner's process.
func (w *world) keeper() *Keeper { return NewKeeper(&w.store, w, owner, w.dir, zap.NewNop()) }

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

// replayable reports whether a healthy holder has had the recorded log from its start.
func (w *world) replayable() bool {
	r := w.record()
	if r == nil {
		return true
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, h := range r.Holders {
		if m := w.machines[h.Name]; m.began[r.Log] && m.ailment == healthy {
			return true
		}
	}
	return false
}

func (w *world) held() (bytes int64) {
	for _, m := range w.machines {
		bytes += m.shelf.Usage(nil).Used
	}
	return bytes
}
