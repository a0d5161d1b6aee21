package manage

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/schedule"
	"github.com/cardd/cardd/internal/daemon/api"
)

const (
	// The scheduler looks at most so often, and at least so often in case the clock was set.
	soonestLook, latestLook = 50 * time.Millisecond, 5 * time.Second
	// The pause after a failure doubles. A new slot does not wait for it.
	firstRetry, lastRetry  = 2 * time.Second, 5 * time.Minute
	scheduledSnapshotLimit = 30 * time.Minute
)

// lane is a kind of work of a schedule. Each has its own bound, so none waits for another.
type lane struct {
	name  string
	width int
}

var (
	snapshotLane = lane{"snapshot", 32}
	backupLane   = lane{"backup", 4}
	holdLane     = lane{"hold", 1}
	expiryLane   = lane{"expiry", 8}
)

// errand is what runs at most once at a time.
type errand struct {
	lane
	plan string
}

// job is an errand that is due. An urgent one does not rest after a failure.
type job struct {
	lane   lane
	plan   schedule.Plan
	work   func(context.Context, schedule.Plan) error
	urgent bool
}

func (j job) errand() errand { return errand{j.lane, j.plan.ID} }

type setback struct {
	pause time.Duration
	until time.Time
}

// scheduler runs every schedule of the cluster while this node leads.
type scheduler struct {
	*Service
	ended chan struct{}

	mu       sync.Mutex
	running  map[errand]context.CancelFunc
	inLane   map[lane]int
	setbacks map[errand]setback
	// lastTurn has when each errand last began, so that a full lane starves none.
	lastTurn map[errand]time.Time
}

// RunSchedules returns when ctx ends, and waits for no run: the next leader finishes those.
func (s *Service) RunSchedules(ctx context.Context) {
	r := &scheduler{
		Service: s, ended: make(chan struct{}, 1), running: map[errand]context.CancelFunc{},
		inLane: map[lane]int{}, setbacks: map[errand]setback{}, lastTurn: map[errand]time.Time{},
	}
	for {
		changed := s.cluster.Changed()
		select {
		case <-time.After(r.look(ctx, time.Now())):
			continue
		case <-changed:
		case <-r.ended:
		case <-ctx.Done():
			return
		}
		time.Sleep(soonestLook)
	}
}

// look starts what is due, and says how long nothing else will be.
func (r *scheduler) look(ctx context.Context, now time.Time) (idle time.Duration) {
	state := r.cluster.State()
	if r.cluster.Leader() != r.name || !state.Upgraded() {
		r.keepOnly(nil)
		return time.Second
	}
	plans := schedule.Plans(state)
	r.keepOnly(plans)
	idle = latestLook
	var due []job
	for _, p := range plans {
		wait := p.Due(state, now).Sub(now)
		if wait > 0 {
			idle = min(idle, wait)
		}
		if wait <= 0 || p.Taking(state) != "" {
			due = append(due, job{lane: snapshotLane, plan: p, work: r.take, urgent: wait <= 0})
		}
		if p.Unsent(state) != "" {
			due = append(due, job{lane: backupLane, plan: p, work: r.send})
		}
		if len(p.Expired(state)) > 0 {
			due = append(due, job{lane: expiryLane, plan: p, work: r.expire})
		}
	}
	if len(schedule.Stale(state, plans)) > 0 {
		due = append(due, job{lane: expiryLane, work: r.forgetStale})
	}
	if lacking, needless := unsettledHolds(state); len(lacking)+len(needless) > 0 && r.layers.Backups() != nil {
		due = append(due, job{lane: holdLane, work: func(ctx context.Context, _ schedule.Plan) error { return r.settleHolds(ctx, r.layers.Backups()) }})
	}
	return min(idle, r.startAll(ctx, due, now))
}

// keepOnly cancels the errands of all other plans.
func (r *scheduler) keepOnly(plans []schedule.Plan) {
	current := map[string]bool{"": true}
	for _, p := range plans {
		current[p.ID] = true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for e, cancel := range r.running {
		if !current[e.plan] {
			cancel()
		}
	}
	for e := range r.lastTurn {
		if !current[e.plan] && r.running[e] == nil {
			delete(r.setbacks, e)
			delete(r.lastTurn, e)
		}
	}
}

// startAll starts the jobs that do not run yet and have room in their lanes. It says when one that rests may be tried again.
func (r *scheduler) startAll(ctx context.Context, due []job, now time.Time) (idle time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	slices.SortStableFunc(due, func(a, b job) int { return r.lastTurn[a.errand()].Compare(r.lastTurn[b.errand()]) })
	idle = latestLook
	for _, j := range due {
		e := j.errand()
		switch rest := r.setbacks[e].until.Sub(now); {
		case r.running[e] != nil, r.inLane[j.lane] == j.lane.width:
		case rest > 0 && !j.urgent:
			idle = min(idle, rest)
		default:
			running, cancel := context.WithCancel(ctx)
			r.running[e], r.lastTurn[e] = cancel, now
			r.inLane[j.lane]++
			go r.do(running, cancel, j)
		}
	}
	return idle
}

func (r *scheduler) do(ctx context.Context, cancel func(), j job) {
	defer cancel()
	err := j.work(ctx, j.plan)
	if err != nil && ctx.Err() == nil {
		r.log.Warn("background work has failed, and will be tried again", zap.String("work", j.lane.name), zap.String("volume", j.plan.Volume.Name), zap.Error(err))
	}
	r.finish(j.errand(), err)
}

func (r *scheduler) finish(e errand, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.running, e)
	r.inLane[e.lane]--
	if pause := min(max(2*r.setbacks[e].pause, firstRetry), lastRetry); err != nil {
		r.setbacks[e] = setback{pause, time.Now().Add(pause)}
	} else {
		delete(r.setbacks, e)
	}
	select {
	case r.ended <- struct{}{}:
	default:
	}
}

// note makes a change that cannot fail.
func (s *Service) note(ctx context.Context, change func(*catalog.Tx)) error {
	return s.update(ctx, func(tx *catalog.Tx) error {
		change(tx)
		return nil
	})
}

func (r *scheduler) take(ctx context.Context, p schedule.Plan) error {
	now, name := time.Now(), ""
	err := r.note(ctx, func(tx *catalog.Tx) {
		if p.Claim(tx, now); p.Stands(tx.State) {
			name = p.Taking(tx.State)
		}
	})
	if err != nil || name == "" {
		return err
	}
	taking, cancel := context.WithTimeout(ctx, scheduledSnapshotLimit)
	defer cancel()
	_, failure := r.Snapshot(taking, p.Volume.Name, name)
	if failure != nil && ctx.Err() != nil {
		return failure
	}
	if failure == nil {
		r.mu.Lock()
		delete(r.setbacks, errand{backupLane, p.ID})
		r.mu.Unlock()
	}
	r.ran(p, snapshotLane, name, failure)
	return errors.Join(failure, r.note(context.WithoutCancel(ctx), func(tx *catalog.Tx) { p.Taken(tx, name, failure) }))
}

func (r *scheduler) send(ctx context.Context, p schedule.Plan) error {
	var name string
	err := r.note(ctx, func(tx *catalog.Tx) {
		if name = p.Unsent(tx.State); name != "" {
			p.Send(tx, name)
		}
	})
	if err != nil || name == "" {
		return err
	}
	failure := r.backUp(ctx, p.Volume.Name, name, p.ID, nil)
	if failure == nil {
		failure = r.expireBackups(ctx, p.ID, name)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	r.ran(p, backupLane, name, failure)
	return errors.Join(failure, r.note(ctx, func(tx *catalog.Tx) { p.Sent(tx, name, failure) }))
}

// expireBackups leaves a backup that a restore reads to a later run.
func (r *scheduler) expireBackups(ctx context.Context, plan, newest string) error {
	repository := r.layers.Backups()
	all, err := repository.List(ctx)
	if err != nil {
		return err
	}
	known := make([]schedule.Backup, len(all))
	for i, info := range all {
		known[i] = schedule.Backup{ID: info.ID, Snapshot: info.Snapshot, Schedule: info.Schedule, Taken: info.Taken, Damaged: info.Damage != ""}
	}
	var expired []string
	for _, p := range schedule.Plans(r.cluster.State()) { // its keep may have changed during the backup
		if p.ID == plan {
			expired = p.ExpiredBackups(known, newest)
		}
	}
	// One failure does not stop the others: a later one may be of the damaged backup that is in the way.
	var failure error
	for _, info := range all {
		if !slices.Contains(expired, info.ID) {
			continue
		}
		if err := r.deleteBackup(ctx, repository, info, false); errors.Is(err, api.ErrConflict) {
			r.log.Info("an expired backup stays for now", zap.String("backup", info.Name()), zap.Error(err))
		} else if err != nil && !errors.Is(err, api.ErrNotFound) {
			failure = err
		}
	}
	if failure == nil {
		failure = repository.FinishDeletions(ctx)
	}
	if failure != nil {
		return fmt.Errorf("it is whole, but older ones are not all freed: %w", failure)
	}
	return nil
}

func (r *scheduler) expire(ctx context.Context, p schedule.Plan) error {
	state, err := r.state(ctx)
	if err != nil || !p.Stands(state) {
		return err
	}
	for _, name := range p.Expired(state) {
		if failure := r.DeleteSnapshot(ctx, p.Volume.Name, name, nil); !errors.Is(failure, api.ErrNotFound) {
			r.ran(p, expiryLane, name, failure)
			err = errors.Join(err, failure)
		}
	}
	return err
}

func (r *scheduler) ran(p schedule.Plan, work lane, snapshot string, failure error) {
	if r.Ran != nil {
		r.Ran(p.Volume, work.name, snapshot, failure)
	}
}

func (r *scheduler) forgetStale(ctx context.Context, _ schedule.Plan) error {
	return r.note(ctx, func(tx *catalog.Tx) {
		for _, key := range schedule.Stale(tx.State, schedule.Plans(tx.State)) {
			tx.DeleteBlob(key)
		}
	})
}

// ScheduleProblems has a line for each missed or failed run that no later one has
// made up for, and counts the schedules that have such a line.
func (s *Service) ScheduleProblems() (lines []string, failing int) {
	state, now := s.cluster.State(), time.Now()
	for _, p := range schedule.Plans(state) {
		if problems := p.Problems(state, now); len(problems) > 0 {
			lines, failing = append(lines, problems...), failing+1
		}
	}
	return lines, failing
}

// checkBackable refuses a command's new schedule of backups on a node that has no store.
func (s *Service) checkBackable(schedules, before []conf.Schedule) (err error) {
	if slices.ContainsFunc(schedules, func(one conf.Schedule) bool { return one.Backup && !slices.Contains(before, one) }) {
		_, err = s.repository()
	}
	return err
}
