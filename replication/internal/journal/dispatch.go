package journal

import (
	"slices"
	"time"

	"go.uber.org/zap"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/leaf/clock"
)

// step gives the owner an event.
func (j *Journal) step(event func(now time.Duration) []core.Action) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.dispatch(0, event(clock.Now()))
}

// request gives the owner a request, and performs that request's actions until
// it is done. So a lone write, journaled or not, changes no goroutine. It needs the lock.
func (j *Journal) request(event func(now time.Duration, id uint64) []core.Action) error {
	j.lastID++
	id := j.lastID
	j.dispatch(id, event(clock.Now(), id))
	for {
		i := 0
		for i < len(j.mail) && j.mail[i].ID != id {
			i++
		}
		if i == len(j.mail) {
			j.changed.Wait()
			continue
		}
		a := j.mail[i]
		if j.mail = slices.Delete(j.mail, i, i+1); a.Op == core.Done {
			for j.owner.Err() != nil && j.appending > 0 { // that may be reading this request's data
				j.changed.Wait()
			}
			return told(a.Err)
		}
		j.running++
		j.run(&a)
	}
}

// dispatch follows every event. self is the request, if any, whose goroutine calls it.
func (j *Journal) dispatch(self uint64, actions []core.Action) {
	wake := false
	for i := range actions {
		switch a := &actions[i]; {
		case a.ID != 0:
			j.mail, wake = append(j.mail, *a), wake || a.ID != self
		case a.Op == core.Shun:
			j.keeper.shun(a.Record.Holders[a.Holder], a.Err)
		default:
			j.start(*a)
		}
	}
	if overlaid := j.owner.Overlaid(); overlaid != j.overlaid.Load() {
		j.overlaid.Store(overlaid)
	}
	if total := j.owner.Journaled(); total != j.journaled {
		j.keeper.Journaled.Add(total - j.journaled)
		j.journaled = total
	}
	if dirty := j.owner.Dirty(); dirty != j.dirty {
		j.keeper.Dirty.Add(dirty - j.dirty)
		j.dirty = dirty
	}
	if why := j.owner.Ended(); why != j.ended { //nolint:errorlint // each is logged once
		if j.ended = why; why != nil {
			j.keeper.Log.Warn("the journal ends a log, and begins another on the holders that there are", zap.String("volume", j.volume), zap.Error(why))
		}
	}
	if j.owner.State() == core.Stopped {
		wake = true // for Abandon
		j.cancel()
		j.timer.Stop()
	} else if at := j.owner.Deadline(); at < j.wakeAt {
		j.wakeAt = at
		j.timer.Reset(at - clock.Now())
	}
	if wake {
		j.changed.Broadcast()
	}
}

// start gives an action a goroutine of its own.
func (j *Journal) start(a core.Action) {
	j.running++
	go func() {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.run(&a)
	}()
}

// run performs an action that is counted as running, without the lock, and answers it.
func (j *Journal) run(a *core.Action) {
	r := core.Result{Err: j.owner.Err()}
	if r.Err == nil || !a.Op.Answered() {
		if a.Op == core.Append {
			j.appending++
			defer func() { j.appending-- }()
		}
		j.mu.Unlock()
		r = j.perform(j.ctx, a)
		j.mu.Lock()
	}
	sound := j.owner.Fault() == nil
	j.running--
	j.dispatch(a.ID, j.owner.Answer(clock.Now(), a, r))
	if fault := j.owner.Fault(); sound && fault != nil {
		j.keeper.Log.Error("the journal is held up", zap.String("volume", j.volume), zap.Error(fault))
	}
}
