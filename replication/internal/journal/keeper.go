// Package journal does the I/O for the write-back state machines of
// internal/core/journal, which has the rules that keep data safe. It also
// chooses holders, and encrypts what they get.
package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/shelf"
)

const (
	recordPrefix = "journal/"
	// copies is how many holders a log has, if there are that many.
	copies = 2
)

// Holder is a node or volunteer that keeps logs.
type Holder = core.Holder

// ErrLost means that no holder can supply a volume's log.
var ErrLost = core.ErrLost

// Hosts reaches holders.
type Hosts interface {
	// Candidates lists the holders fit for a log now, never this node.
	Candidates() []Holder
	// Call sends a shelf request and returns the reply.
	Call(ctx context.Context, h Holder, request []byte) ([]byte, error)
	// Accuse reports that h returned wrong bytes.
	Accuse(h Holder)
}

// Keeper is what the journals of one node share.
type Keeper struct {
	store  records.Store
	hosts  Hosts
	self   Holder
	dir    string
	log    *zap.Logger
	timing core.Timing
	seed   maphash.Seed

	// OwnCopy says that this node holds logs in files. Set it before the first Open.
	OwnCopy bool

	// Dirty is the bytes charged to core.NodeBudget; the others only grow.
	Dirty               atomic.Int64
	Journaled, Destaged atomic.Uint64

	mu sync.Mutex
	// shunned holders failed, and are passed over until they answer Probe.
	shunned map[Holder]error
	// finished logs wait for Tidy.
	finished []uint64
	// remaining has the volume of each log whose remains are here.
	remaining map[*core.Record]string
}

// NewKeeper returns the keeper for the node self. Dir, unless it is empty,
// keeps notes over a restart.
func NewKeeper(store records.Store, hosts Hosts, self Holder, dir string, log *zap.Logger) *Keeper {
	return &Keeper{
		store: store, hosts: hosts, self: self, dir: dir, finished: finishedIn(dir), log: log,
		seed: maphash.MakeSeed(), shunned: map[Holder]error{}, remaining: map[*core.Record]string{},
		timing: core.DefaultTiming(),
	}
}

// choose picks a volume's holders: nodes before volunteers, each in a failure
// domain of its own, in an order that spreads volumes evenly.
func (k *Keeper) choose(volume string) []Holder {
	rank := func(h Holder) uint64 {
		n := maphash.Comparable(k.seed, [2]string{volume, h.Name}) >> 1
		if h.Volunteer {
			n |= 1 << 63
		}
		return n
	}
	candidates := k.hosts.Candidates()
	slices.SortFunc(candidates, func(a, b Holder) int { return cmp.Compare(rank(a), rank(b)) })
	k.mu.Lock()
	defer k.mu.Unlock()
	var chosen []Holder
	for _, h := range candidates {
		taken := h.Domain == k.self.Domain || slices.ContainsFunc(chosen, func(c Holder) bool { return c.Domain == h.Domain })
		if len(chosen) < copies && !taken && k.shunned[h] == nil {
			chosen = append(chosen, h)
		}
	}
	// Without a file here, volunteers alone would lose the log when all processes die.
	if k.OwnCopy && k.shunned[k.self] != nil && countNodes(chosen) == 0 {
		return nil
	}
	return chosen
}

func countNodes(holders []Holder) (nodes int) {
	for _, h := range holders {
		if !h.Volunteer {
			nodes++
		}
	}
	return nodes
}

// withSelf makes this node a holder too if too few others have files. It adds
// no tolerance of lost hosts, but it outlives the owner's process.
func (k *Keeper) withSelf(holders []Holder) []Holder {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.OwnCopy && countNodes(holders) < copies && k.shunned[k.self] == nil {
		return append(holders, k.self)
	}
	return holders
}

// whyNoHolders explains an empty choice.
func (k *Keeper) whyNoHolders() string {
	candidates := k.hosts.Candidates()
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, h := range append(candidates, k.self) {
		if err := k.shunned[h]; err != nil {
			return err.Error()
		}
	}
	return "no holder for the journal: it needs another node, or a proven volunteer, in another failure domain"
}

// present returns the holders of r, this node aside, that are still candidates, and whether that is all.
func (k *Keeper) present(r *core.Record) (holders []Holder, all bool) {
	candidates := k.hosts.Candidates()
	others := slices.DeleteFunc(slices.Clone(r.Holders), func(h Holder) bool { return h == k.self })
	holders = slices.DeleteFunc(others, func(h Holder) bool { return !slices.Contains(candidates, h) })
	return holders, len(holders) == len(others)
}

func (k *Keeper) shun(h Holder, why error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.shunned[h] = why
}

// Probe asks the holders that failed whether they are back.
func (k *Keeper) Probe(ctx context.Context) {
	k.mu.Lock()
	shunned := slices.Collect(maps.Keys(k.shunned))
	k.mu.Unlock()
	candidates := k.hosts.Candidates()
	for i, a := range k.ask(ctx, shunned, shelf.Request{Op: shelf.Ping}.Encode(nil)) {
		if a.err == nil || shunned[i] != k.self && !slices.Contains(candidates, shunned[i]) {
			k.mu.Lock()
			delete(k.shunned, shunned[i])
			k.mu.Unlock()
		}
	}
}

type answer struct {
	result []byte
	err    error
}

// ask sends one request to all holders at once and waits for each.
func (k *Keeper) ask(ctx context.Context, holders []Holder, request []byte) []answer {
	ctx, cancel := context.WithTimeout(ctx, k.timing.Holder)
	defer cancel()
	answers := make([]answer, len(holders))
	var calls sync.WaitGroup
	for i, h := range holders {
		call := func() { answers[i].result, answers[i].err = shelf.Result(k.hosts.Call(ctx, h, request)) }
		if i == len(holders)-1 {
			call()
		} else {
			calls.Go(call)
		}
	}
	calls.Wait()
	return answers
}

// release frees a log that the catalog does not name. A holder that misses
// this is swept later, so it is not worth a long wait.
func (k *Keeper) release(ctx context.Context, r *core.Record) {
	ctx, cancel := context.WithTimeout(ctx, k.timing.Retry)
	defer cancel()
	k.ask(ctx, r.Holders, shelf.Request{Op: shelf.Delete, Lasting: true, ID: r.Log, A: 1}.Encode(nil))
}

func (k *Keeper) update(ctx context.Context, volume string, change func(old *core.Record) (*core.Record, error)) error {
	ctx, cancel := context.WithTimeout(ctx, k.timing.Catalog)
	defer cancel()
	return records.Update(ctx, k.store, recordPrefix+volume, change)
}

// AcceptLoss lets the volume's next owner go on without a log that is lost.
func (k *Keeper) AcceptLoss(ctx context.Context, volume string) error {
	err := k.update(ctx, volume, core.AcceptLoss)
	if errors.Is(err, core.ErrNotLost) {
		return fmt.Errorf("%w: %w", records.ErrInvalid, err)
	}
	return err
}

// Drop discards the log of a volume that no longer exists.
func (k *Keeper) Drop(ctx context.Context, volume string) error {
	var dropped *core.Record
	err := k.update(ctx, volume, func(r *core.Record) (*core.Record, error) {
		dropped = r
		return nil, nil
	})
	if err == nil && dropped != nil {
		k.release(ctx, dropped)
	}
	return err
}

// Unfinished reports whether the catalog names a log for the volume.
func (k *Keeper) Unfinished(volume string) bool { return len(k.store.Get(recordPrefix+volume)) > 0 }

// AddLive adds to ids every log that the catalog names, and its remains.
func (k *Keeper) AddLive(ids map[uint64]bool) error {
	for _, key := range k.store.Keys(recordPrefix) {
		r, err := records.Get[core.Record](k.store, key)
		if err != nil {
			return err
		}
		if r != nil {
			ids[r.Log], ids[r.Remains().Log] = true, true
		}
	}
	return nil
}
