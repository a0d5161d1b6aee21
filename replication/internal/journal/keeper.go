// Package journal answers writes once other machines hold them, and writes
// them to the disk later.
//
// A volume has at most one log at a time. A log has fixed holders, each with a
// whole copy, and is named in the catalog. Five rules keep it safe:
//
//  1. A log exists on its holders before the catalog names it, and is freed
//     only after the catalog has stopped. So a holder without it has lost it.
//  2. Batches are numbered, and sent one at a time. A batch is acknowledged,
//     readable and written to the disk only when every holder has it. So any
//     one holder can replay the log, and sealing any one ends it.
//  3. The first failure ends the log; nothing is ever sent again.
//  4. A batch is dropped only after the disk was written and flushed.
//  5. From a log's first change until the catalog drops it, no write goes
//     around it. So a replay never puts older data over newer.
package journal

import (
	"cmp"
	"context"
	"fmt"
	"hash/maphash"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/shelf"
)

const (
	recordPrefix = "journal/"
	// copies is how many holders a log has, if there are that many.
	copies = 2

	// A volume's dirty data is bounded by its shelf.Share of dirtyPool, which is
	// volumeBudget at most. The rest of nodeBudget is for the least shares.
	volumeBudget = dirtyPool / 2
	dirtyPool    = 16 << 20
	nodeBudget   = 24 << 20
)

// Holder is a node or volunteer that keeps logs.
type Holder struct {
	Name      string `json:"name"`
	Volunteer bool   `json:"volunteer,omitempty"`
	Domain    string `json:"domain"`
	// Anyhow lets this node take a batch that it cannot put in a file.
	Anyhow bool `json:"-"`
}

// Hosts reaches holders.
type Hosts interface {
	// Candidates lists the holders fit for a log now, never this node.
	Candidates() []Holder
	// Call sends a shelf request and returns the reply.
	Call(ctx context.Context, h Holder, request []byte) ([]byte, error)
	// Accuse reports that h returned wrong bytes.
	Accuse(h Holder)
}

// record names a volume's log in the catalog.
type record struct {
	Term    uint64   `json:"term"`
	Log     uint64   `json:"log"`
	Key     []byte   `json:"key"`
	Holders []Holder `json:"holders"`
	// Owner is the node that may have the log's remains.
	Owner string `json:"owner,omitempty"`
	// Lost says that a replay failed; Accepted, that an operator then gave up the data.
	Lost     bool `json:"lost,omitempty"`
	Accepted bool `json:"accepted,omitempty"`

	isRemains bool
}

// timing is how long a journal waits for things.
type timing struct {
	// holder and catalog bound one request.
	holder, catalog time.Duration
	// start is how long writes wait for a new log before they go to the disk.
	start time.Duration
	// gather is how long dirty data waits for neighbours.
	gather time.Duration
	// beat is the pause after which an empty batch checks on the holders.
	beat time.Duration
	// retry is the pause after a failure.
	retry time.Duration
	// A log with no writes ends after minIdle. That doubles, up to maxIdle,
	// while a volume keeps coming back, to spare the catalog.
	minIdle, maxIdle time.Duration
}

// Keeper is what the journals of one node share.
type Keeper struct {
	store  records.Store
	hosts  Hosts
	self   Holder
	dir    string
	log    *zap.Logger
	timing timing
	seed   maphash.Seed

	// OwnCopy says that this node holds logs in files. Set it before the first Open.
	OwnCopy bool

	// Dirty is the bytes charged to nodeBudget; the others only grow.
	Dirty               atomic.Int64
	Journaled, Destaged atomic.Uint64

	mu sync.Mutex
	// shunned holders failed, and are passed over until they answer Probe.
	shunned map[Holder]error
	// finished logs wait for Tidy.
	finished []uint64
	// remaining has the volume of each log whose remains are here.
	remaining map[*record]string
}

// NewKeeper returns the keeper for the node self. Dir, unless it is empty,
// keeps notes over a restart.
func NewKeeper(store records.Store, hosts Hosts, self Holder, dir string, log *zap.Logger) *Keeper {
	return &Keeper{
		store: store, hosts: hosts, self: self, dir: dir, finished: finishedIn(dir), log: log,
		seed: maphash.MakeSeed(), shunned: map[Holder]error{}, remaining: map[*record]string{},
		timing: timing{
			holder: 2 * time.Second, catalog: 5 * time.Second, start: 2 * time.Second,
			gather: 50 * time.Millisecond, beat: 500 * time.Millisecond, retry: 200 * time.Millisecond,
			minIdle: 2 * time.Second, maxIdle: time.Minute,
		},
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

func (k *Keeper) shun(h Holder, why error) error {
	why = fmt.Errorf("journal holder %s: %w", h.Name, why)
	k.mu.Lock()
	defer k.mu.Unlock()
	k.shunned[h] = why
	return why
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
	ctx, cancel := context.WithTimeout(ctx, k.timing.holder)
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
func (k *Keeper) release(ctx context.Context, r *record) {
	ctx, cancel := context.WithTimeout(ctx, k.timing.retry)
	defer cancel()
	k.ask(ctx, r.Holders, shelf.Request{Op: shelf.Delete, Lasting: true, ID: r.Log, A: 1}.Encode(nil))
}

func (k *Keeper) update(ctx context.Context, volume string, change func(old *record) (*record, error)) error {
	ctx, cancel := context.WithTimeout(ctx, k.timing.catalog)
	defer cancel()
	return records.Update(ctx, k.store, recordPrefix+volume, change)
}

// charge takes cost from the node's budget.
func (k *Keeper) charge(cost int64) bool {
	if k.Dirty.Add(cost) > nodeBudget {
		k.Dirty.Add(-cost)
		return false
	}
	return true
}

// Unfinished reports whether the catalog names a log for the volume.
func (k *Keeper) Unfinished(volume string) bool { return len(k.store.Get(recordPrefix+volume)) > 0 }

// AddLive adds to ids every log that the catalog names, and its remains.
func (k *Keeper) AddLive(ids map[uint64]bool) error {
	for _, key := range k.store.Keys(recordPrefix) {
		r, err := records.Get[record](k.store, key)
		if err != nil {
			return err
		}
		if r != nil {
			ids[r.Log], ids[r.remains().Log] = true, true
		}
	}
	return nil
}
