package volume

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/replication"
)

const (
	// examinePause lies between two looks at a fault. It takes two that agree to
	// give the storage up, since all nodes may be getting it back just then.
	examinePause = time.Second
	recheckPause = 3 * time.Second
	// writeDoubt is how long failing writes are blamed on this node and not on the medium.
	writeDoubt = 20 * time.Second
	// damageLife is how long a failed command is reported, and grudgeLife how
	// long it keeps the volume from moving here by itself.
	damageLife, fullLife, grudgeLife = time.Minute, 15 * time.Second, time.Minute
	// maxSettling bounds the wait for an owner to get back a path that others have got back.
	maxSettling = 20 * time.Second
	// maxHeirs is how many nodes are asked whether they reach the storage.
	maxHeirs = 8
)

var errOthersReach = errors.New("other nodes reach the volume's storage, and this one does not")

// needsOperator reports whether waiting is unlikely to end a failure to open.
func needsOperator(err error) bool {
	return !mayPass(err) && slices.ContainsFunc([]error{replication.ErrJournalLost, layer.ErrReplaced, backend.ErrFenced, fs.ErrNotExist, fs.ErrPermission},
		func(lasting error) bool { return errors.Is(err, lasting) })
}

// mayPass reports whether err is nil, or known to end by itself.
func mayPass(err error) bool {
	return err == nil || errors.Is(err, backend.ErrUnavailable) || errors.Is(err, backend.ErrHeldByCluster) ||
		errors.Is(err, cluster.ErrNoQuorum) || errors.Is(err, cluster.ErrUnknownOutcome)
}

// chore paces work that runs in the background, one round at a time.
type chore struct {
	running atomic.Bool
	next    atomic.Int64
}

// rest puts the next round off for at least pause.
func (c *chore) rest(pause time.Duration) {
	c.next.Store(max(c.next.Load(), int64(clock.Now()+pause)))
}

func (m *Manager) pursue(c *chore, pause time.Duration, round func()) {
	if clock.Now() < time.Duration(c.next.Load()) || !c.running.CompareAndSwap(false, true) {
		return
	}
	m.background(func() {
		round()
		c.rest(pause)
		c.running.Store(false)
	})
}

// health is what a node remembers of a volume's storage, across terms.
type health struct {
	examining chore
	// away is why the volume left this node, until the storage works here again.
	away atomic.Pointer[error]

	// flushOwed is FlushFailed of the catalog, until it is there.
	flushOwed atomic.Bool
	clearing  chore

	// These two belong to examining.
	failing  bool // as last logged
	remedies int  // how many looks in a row have found one

	mu   sync.Mutex
	heir string
	// lastFailure is the latest error of the medium, and lastOpen of an open.
	lastFailure, lastOpen         error
	failedAt, openedAt            time.Duration
	writesFailFrom, writeFailedAt time.Duration
	// Probes for other nodes failed from probesFailFrom to probeFailedAt.
	probesFailFrom, probeFailedAt time.Duration
	// doubted is set from the first of a run of failed writes until it was acted on.
	doubted bool
}

// failed notes an error of the medium, and reports whether it deserves another try.
// A disk remaps a sector that it cannot write, so a failed write more often
// means a fault of this host.
func (h *health) failed(now time.Duration, err error, writes bool) (mayPass bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lastFailure, h.failedAt = err, now
	if !writes || errors.Is(err, backend.ErrNoSpace) {
		return false
	}
	if h.writeFailedAt == 0 || now-h.writeFailedAt > grudgeLife {
		h.writesFailFrom, h.doubted = now, true
	}
	h.writeFailedAt = now
	return now-h.writesFailFrom < writeDoubt
}

func (h *health) failedToOpen(now time.Duration, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lastOpen, h.openedAt = err, now
}

// probed notes the outcome of a probe, and reports whether the path has worked
// for as long as it was away. After a server's restart hosts reconnect at their
// own pace, and the owner's lock is worth waiting for: an NFS server grants no
// new one during its grace period.
func (h *health) probed(now time.Duration, err error) (steady bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err == nil {
		return now-h.probeFailedAt >= min(h.probeFailedAt-h.probesFailFrom, maxSettling)
	}
	if h.probeFailedAt == 0 || now-h.probeFailedAt > maxSettling {
		h.probesFailFrom = now
	}
	h.probeFailedAt = now
	return false
}

// damage is the error of a command that failed lately.
func (h *health) damage(now time.Duration) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch age := now - h.failedAt; {
	case h.lastFailure == nil, age > damageLife:
		return nil
	case !errors.Is(h.lastFailure, backend.ErrNoSpace):
		return fmt.Errorf("a command failed within the last minute: %w; check the storage", h.lastFailure)
	case age > fullLife:
		return nil
	}
	return fmt.Errorf("writes that need new space fail: %w; free some", h.lastFailure)
}

// grudge is a recent failure here that a probe might not show.
func (h *health) grudge(now time.Duration) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case h.writeFailedAt != 0 && now-h.writeFailedAt < grudgeLife:
		return fmt.Errorf("its writes failed lately: %w", h.lastFailure)
	case !mayPass(h.lastOpen) && now-h.openedAt < grudgeLife/4:
		return fmt.Errorf("it failed to open it lately: %w", h.lastOpen)
	}
	return nil
}

func (h *health) takeDoubt() (err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.doubted {
		h.doubted, err = false, h.lastFailure
	}
	return err
}

func (h *health) takeHeir() (heir string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	heir, h.heir = h.heir, ""
	return heir
}

// watch looks after the storage of every volume. It never waits for v.control,
// whose holder may be the one that is stuck.
func (m *Manager) watch() {
	ticker := time.NewTicker(layer.WatchInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-m.life.Done():
			return
		}
		m.layers.Watch()
		if m.stopping.Load() {
			continue
		}
		for _, v := range m.index.Load().byName {
			v.tend()
		}
	}
}

func (v *volume) tend() {
	h, s := &v.health, v.stack.Load()
	switch {
	case h.examining.running.Load():
	case s != nil && (s.chain.Trouble() != nil || h.damage(clock.Now()) != nil || h.failing):
		v.m.pursue(&h.examining, examinePause, func() { v.examine(s) })
	case s == nil && h.away.Load() != nil:
		v.m.pursue(&h.examining, recheckPause, v.recheck)
	}
	if v.unstuck() {
		v.m.pursue(&h.clearing, examinePause, v.clearStuck)
	}
	if s != nil && s.unsettled() && s.chain.Trouble() == nil {
		v.m.pursue(&s.reclaiming, reclaimPause, func() { v.reclaim(s) })
	}
}

// examine gives up the open handles once new ones, here or on another node,
// would do better. While none would, the stack waits: it keeps its cache and its locks.
func (v *volume) examine(s *stack) {
	h, why := &v.health, s.chain.Trouble()
	v.logHealth(why)
	found := h.remedies
	h.remedies = 0
	if doubt := h.takeDoubt(); why == nil && doubt != nil {
		v.giveUp(s, v.findHeir(s.layers), doubt)
	}
	if why == nil || s.chain.Lost() {
		return
	}
	remedy, needed := v.findRemedy(s)
	if remedy == "" {
		return
	}
	if h.remedies = found + 1; h.remedies >= needed && s.chain.Trouble() != nil {
		h.remedies = 0
		v.giveUp(s, remedy, why)
	}
}

// findRemedy names a node whose new handles would work, and says how many looks must agree.
func (v *volume) findRemedy(s *stack) (node string, looks int) {
	hung := s.chain.Hung()
	if !hung && v.reach(s.layers) == nil {
		return v.m.name, 2
	}
	// A path can work while its old handles hang, once a dead mount is replaced.
	if node = v.findHeir(s.layers); node == "" && hung && v.reach(s.layers) == nil {
		return v.m.name, 8
	}
	return node, 2
}

func (v *volume) noteFlushFailure(s *stack) {
	if s.chain.TakeFlushFailure() {
		v.health.flushOwed.Store(true)
	}
}

// owedFlushError fails the first flush after one that failed unheard, as inside a write.
func (v *volume) owedFlushError(term uint64) error {
	if !v.record.Load().FlushFailed && !v.health.flushOwed.Load() {
		return nil
	}
	err := v.amend(v.m.leaseContext(), term, func(_ *catalog.Tx, record *catalog.Volume) error {
		record.FlushFailed = false
		return nil
	})
	if err != nil {
		return fmt.Errorf("%w: %w", backend.ErrUnavailable, err)
	}
	v.health.flushOwed.Store(false)
	v.m.refresh()
	return errors.New("an earlier flush failed, so writes before it may be gone")
}

func (v *volume) logHealth(why error) {
	if why == nil {
		why = v.health.damage(clock.Now())
	}
	switch {
	case (why != nil) == v.health.failing:
	case why == nil:
		v.log.Info("the volume's storage works again")
	default:
		v.log.Error("the volume's storage fails", zap.Error(why))
	}
	v.health.failing = why != nil
}

// giveUp ends the term as a crash would. The next begins at heir, or else here.
func (v *volume) giveUp(s *stack, heir string, why error) {
	v.health.mu.Lock() // so that the heir is named before the next term asks for it
	cut := v.stack.Load() == s && s.chain.Cut(why, false)
	if cut {
		v.health.heir = heir
	}
	v.health.mu.Unlock()
	if cut && heir != "" && heir != v.m.name {
		v.noteAway(heir, why)
	}
	v.m.wake()
}

// leaveTo makes heir the next owner of a volume that is closed here.
func (v *volume) leaveTo(heir string, why error) {
	v.health.mu.Lock()
	v.health.heir = heir
	v.health.mu.Unlock()
	v.noteAway(heir, why)
}

func (v *volume) noteAway(heir string, why error) {
	if v.health.away.Swap(&why) == nil {
		v.log.Warn("leaving the volume to a node that reaches its storage", zap.String("node", heir), zap.Error(why))
	}
	if v.readOnly { // it has no owner to forward to, so initiators must take another path
		v.fail(fmt.Errorf("%w: %w", errOthersReach, why))
		v.dropSessions()
	}
}

func (v *volume) recheck() {
	state := v.m.cluster.State()
	if err := v.reach(state.Chain(state.Volumes[v.name].Top)); err != nil {
		v.health.away.Store(&err)
		return
	}
	v.health.away.Store(nil)
	v.problem.Store(nil)
	v.log.Info("this node reaches the volume's storage again")
}

// findHeir names another node that reaches the layers, if there is one.
func (v *volume) findHeir(layers []catalog.Layer) string {
	if slices.ContainsFunc(layers, func(l catalog.Layer) bool { return l.DiskNode != "" }) || v.m.layers.Exposed(layers) {
		return ""
	}
	nodes := v.m.successors(v.id)
	nodes = nodes[:min(len(nodes), maxHeirs)]
	answers := make(chan string, len(nodes))
	for _, node := range nodes {
		go func() {
			if v.askProbe(node, false) != nil {
				node = ""
			}
			answers <- node
		}()
	}
	for range nodes {
		if node := <-answers; node != "" {
			return node
		}
	}
	return ""
}
