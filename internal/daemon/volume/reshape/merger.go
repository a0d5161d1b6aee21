package reshape

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	// maxJobs is how many jobs of one kind a node runs at once, so a slow store holds up no merge.
	maxJobs = 4
	// A job that fails rests from firstRest to lastRest, doubling.
	firstRest, lastRest = 2 * time.Second, 2 * time.Minute
	// lastRestoreRest is short, since a volume that is not home depends on the store.
	lastRestoreRest = 8 * time.Second
	// roundPause spares a busy catalog a plan for each of its changes.
	roundPause = 20 * time.Millisecond
	// resumeDelay leaves a flatten to the command that asked for it.
	resumeDelay = 2 * time.Second
)

// errLater is the outcome of a merge that has to wait for other merges, and is no fault.
var errLater = errors.New("it waits for the volume's other snapshots to go")

// job is work on one layer, the upper one of a merge or the top of a flatten.
type job struct {
	api.Merge
	// layers are the IDs of those that it needs to itself.
	layers  [2]string
	volume  string
	running bool
	// After a failure it starts again at due.
	failure error
	rest    time.Duration
	due     time.Time
	// thinned is when it last freed what is hidden.
	thinned time.Time
}

// jobs is this node's work on layers, by the ID of each job's first layer.
type jobs struct {
	mu  sync.Mutex
	all map[string]*job
	// seals counts, by the backend of a lower layer, the tops that were sealed on the way back to it.
	seals map[string]int
	// merges are those of the catalog planned.
	planned *catalog.State
	merges  []layering.Merge
	ended   wake.Signal
}

// Pending lists the merges that a catalog calls for.
func (r *Reshaper) Pending(state *catalog.State) []layering.Merge {
	r.jobs.mu.Lock()
	defer r.jobs.mu.Unlock()
	if was := r.jobs.planned; was == nil || was.Edition.Number != state.Edition.Number || was.Format != state.Format {
		r.jobs.merges = layering.Pending(state)
	}
	r.jobs.planned = state
	return r.jobs.merges
}

// RunMerges does this node's share of the merges, flattens and restores that the
// catalog calls for, until ctx ends. Collect follows each, for the layers that it leaves unused.
func (r *Reshaper) RunMerges(ctx context.Context, collect func(context.Context)) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.k.Life(), cancel)()
	for ticker := time.Tick(firstRest / 4); wake.Pause(ctx, nil, roundPause); {
		changed, ended := r.k.Cluster.Changed(), r.jobs.ended.Next()
		if r.k.Cluster.LeaseHeld() {
			r.startJobs(ctx, collect)
		}
		select {
		case <-changed:
		case <-ended:
		case <-ticker:
		case <-ctx.Done():
		}
	}
}

func (r *Reshaper) startJobs(ctx context.Context, collect func(context.Context)) {
	state := r.k.Cluster.State()
	merges := r.Pending(state)
	r.jobs.mu.Lock()
	defer r.jobs.mu.Unlock()
	wanted, taken, running := map[string]bool{}, map[string]bool{}, map[string]int{}
	for _, j := range r.jobs.all {
		if j.running {
			taken[j.layers[0]], taken[j.layers[1]] = true, true
			running[j.Kind]++
		}
	}
	offer := func(fresh job, work func(context.Context, *job) error) {
		id := fresh.layers[0]
		j := r.jobs.all[id]
		if wanted[id] = true; j == nil || !j.running && (j.layers != fresh.layers || j.Kind != fresh.Kind || j.volume != fresh.volume) {
			if j != nil {
				fresh.thinned = j.thinned
			}
			j = &fresh
			r.jobs.all[id] = j
		}
		if time.Now().Before(j.due) {
			return
		}
		// Even one that cannot start keeps those above it waiting, so that data is copied once.
		free := !taken[id] && (j.layers[1] == "" || !taken[j.layers[1]])
		if taken[id], taken[j.layers[1]] = true, true; free && running[j.Kind] < maxJobs {
			running[j.Kind]++
			j.running = r.k.Background(func() { r.finish(ctx, j, work(ctx, j), collect) })
		}
	}
	for name, v := range state.Volumes {
		if v.Flattening && v.Owner == r.k.Node && state.Owned(v) {
			offer(job{Merge: api.Merge{Kind: api.KindFlatten}, layers: [2]string{v.Top}, volume: name, due: time.Now().Add(resumeDelay)}, r.resumeFlatten)
		}
	}
	for _, m := range merges {
		if m.Runner(state) == r.k.Node {
			offer(job{Merge: api.Merge{Kind: KindOf(m)}, layers: [2]string{m.Upper.ID, m.Lower.ID}, volume: m.Volume},
				func(ctx context.Context, j *job) error { return r.merge(ctx, j, m) })
		}
	}
	for id, j := range r.jobs.all {
		if !wanted[id] && !j.running {
			delete(r.jobs.all, id)
		}
	}
}

// KindOf is what a merge is called.
func KindOf(m layering.Merge) string {
	if m.Lower.InBackup() {
		return api.KindRestore
	}
	return api.KindMerge
}

func (r *Reshaper) finish(ctx context.Context, j *job, err error, collect func(context.Context)) {
	defer r.jobs.ended.Fire()
	if err == nil {
		defer collect(ctx)
	}
	r.jobs.mu.Lock()
	defer r.jobs.mu.Unlock()
	switch j.running = false; {
	case err == nil:
		j.failure, j.rest = nil, 0
	case ctx.Err() != nil, errors.Is(err, layering.ErrSuperseded), errors.Is(err, fault.ErrNotHere):
		j.due = time.Now().Add(roundPause)
	default:
		if j.failure == nil && !errors.Is(err, errLater) {
			r.k.Logger.Warn("a "+j.Kind+" has to wait", zap.String("volume", j.volume), zap.Error(err))
		}
		j.failure, j.rest = err, min(max(2*j.rest, firstRest), lastRest)
		if j.Kind == api.KindRestore {
			j.rest = min(j.rest, lastRestoreRest)
		}
		j.due = time.Now().Add(j.rest)
	}
}

// advance notes that a job gets on.
func (r *Reshaper) advance(j *job, done, total int64) {
	r.jobs.mu.Lock()
	defer r.jobs.mu.Unlock()
	j.Done, j.Total, j.failure = done, total, nil
}

// mayThin is true once in a while, since some storage never gives back what is trimmed.
func (r *Reshaper) mayThin(j *job) bool {
	r.jobs.mu.Lock()
	defer r.jobs.mu.Unlock()
	if time.Since(j.thinned) < lastRest {
		return false
	}
	j.thinned = time.Now()
	return true
}

// stall notes why tracked work does not get on.
func (r *Reshaper) stall(j *job, why error) {
	r.jobs.mu.Lock()
	defer r.jobs.mu.Unlock()
	j.failure = why
}

// track shows work that did not start as a job, until end is called.
func (r *Reshaper) track(kind, volume, layer string) (j *job, end func()) {
	j = &job{Merge: api.Merge{Kind: kind}, layers: [2]string{layer}, volume: volume, running: true}
	r.jobs.mu.Lock()
	defer r.jobs.mu.Unlock()
	before := r.jobs.all[layer]
	r.jobs.all[layer] = j
	return j, func() {
		defer r.jobs.ended.Fire()
		r.jobs.mu.Lock()
		defer r.jobs.mu.Unlock()
		if j.running = false; r.jobs.all[layer] == j && before != nil {
			r.jobs.all[layer] = before
		}
	}
}

// Merges describes this node's jobs, by the ID of their upper layers.
func (r *Reshaper) Merges() map[string]api.Merge {
	r.jobs.mu.Lock()
	defer r.jobs.mu.Unlock()
	merges := map[string]api.Merge{}
	for id, j := range r.jobs.all {
		m := j.Merge
		if j.failure != nil {
			m.Waiting = j.failure.Error()
		}
		merges[id] = m
	}
	return merges
}

// MergeFaults lists the jobs that have failed.
func (r *Reshaper) MergeFaults() (faults []error) {
	r.jobs.mu.Lock()
	defer r.jobs.mu.Unlock()
	for _, j := range r.jobs.all {
		switch {
		case j.failure == nil || errors.Is(j.failure, errLater):
		case j.volume == "":
			faults = append(faults, fmt.Errorf("a %s of kept snapshots has to wait: %w", j.Kind, j.failure))
		default:
			faults = append(faults, fmt.Errorf("a %s of volume %s has to wait: %w", j.Kind, j.volume, j.failure))
		}
	}
	return faults
}
