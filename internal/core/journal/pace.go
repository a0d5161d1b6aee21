package journal

import "time"

const (
	// Writes are slowed once the backlog passes knee of the limit. Halfway from
	// there to the limit they go at the disk's rate, and never under slowest of it.
	knee, balance, slowest = 0.7, 0.85, 0.125
	// A limit that must fall does so by shrink of what the disk takes. Writes get the rest.
	shrink = 0.75
	// rateWindow is how much of the disk's work its rate is taken over, and guessedRate stands in before any.
	rateWindow, guessedRate = 2 * time.Second, 4 << 20
	// burst lets writes make up for a timer that was late.
	burst = 5 * time.Millisecond
)

// pace keeps a volume's dirty data within a limit, by slowing its writes.
type pace struct {
	// dirty is the cost of all changes that are queued or in a log, and progress
	// the part of it that the round under way has written.
	dirty, progress int64
	limit           int64
	// The disk has lately taken done in the time busy.
	done float64
	busy time.Duration
	// nextAt is when the next write may go, and slowedAt when one last had to wait.
	nextAt, slowedAt time.Duration
}

func (p *pace) backlog() int64 { return p.dirty - p.progress }

// held is the backlog, with as much of a round as its holders have no room to overlook.
func (p *pace) held() int64 { return p.dirty - min(p.progress, max(0, p.limit/8)) }

func (p *pace) roomFor(backlog int64) int64 { return int64(float64(backlog) / balance) }

// rate is in bytes a second.
func (p *pace) rate() float64 {
	if p.done == 0 || p.busy <= 0 {
		return guessedRate
	}
	return p.done / p.busy.Seconds()
}

// within is what the disk takes in a time, within bounds.
func (p *pace) within(t time.Duration, least, most int64) int64 {
	return max(least, int64(min(p.rate()*t.Seconds(), float64(most))))
}

// flushable is as much as a flush may have to wait for. The upper bound keeps
// that within an initiator's patience when writes turn from sequential to random.
func (p *pace) flushable() int64 { return p.within(4*time.Second, MemoryShare, 64<<20) }

// brief is as much as writes may have to wait for.
func (p *pace) brief() int64 { return p.within(200*time.Millisecond, LeastShare, 2<<20) }

func (p *pace) drainTime() time.Duration {
	return time.Duration(min(float64(p.backlog())/p.rate(), 1e9) * float64(time.Second))
}

func (p *pace) pressed() bool { return p.dirty >= min(p.limit/8, 64<<20) }

func (p *pace) roundSize() int64 { return max(p.limit/8, min(p.limit/4, 2<<20)) }

// moved counts what the disk took in a time.
func (p *pace) moved(cost int64, took time.Duration) {
	p.progress += cost
	p.limit -= int64(shrink * float64(cost))
	if p.done, p.busy = p.done+float64(cost), p.busy+took; p.busy > rateWindow {
		p.done, p.busy = p.done*rateWindow.Seconds()/p.busy.Seconds(), rateWindow
	}
}

// undo takes back the progress of a round that has failed, and what that took off the limit.
func (p *pace) undo() { p.limit, p.progress = p.limit+int64(shrink*float64(p.progress)), 0 }

// aim raises the limit to goal at once, but lowers it only as the backlog allows, so that writes never stall.
func (p *pace) aim(goal int64) {
	p.limit = max(goal, p.held(), min(p.limit, p.roomFor(p.dirty)))
}

// admit reports whether a change may go now, and if so counts it.
func (p *pace) admit(now time.Duration, cost int64) bool {
	fill := float64(p.held()) / float64(p.limit)
	switch {
	case p.dirty == 0 || fill <= knee && p.held()+cost <= p.limit:
		p.nextAt = now - burst
	case now < p.nextAt || p.held()+cost > p.limit:
		p.slowedAt = now
		return false
	default:
		rate := p.rate() * max(slowest, (1-fill)/(fill-knee))
		p.nextAt = max(p.nextAt, now-burst) + time.Duration(min(float64(cost)/rate, 0.25)*float64(time.Second))
	}
	p.dirty += cost
	return true
}

// tapering reports whether the logs should end. They first shrink while writes go on.
func (o *Owner) tapering() bool {
	return o.drains > 0 || !o.options.WriteBack || o.open != nil && o.open.footing == Bridging
}

// little reports whether writes may wait for all that is dirty.
func (o *Owner) little() bool { return o.pace.dirty <= o.pace.brief() }

func (o *Owner) long() bool { return !o.little() && o.pace.drainTime() > o.timing.Long }

// aim sets the limit from the holders' room and the volume's needs.
func (o *Owner) aim() {
	p, l := &o.pace, o.open
	if l == nil || !l.ready {
		return
	}
	goal := l.room
	for _, older := range o.logs[:len(o.logs)-1] {
		goal += older.cost
	}
	if l.record.Flush == ToDisk || !o.options.FlushToPeers && !o.options.FlushToJournal {
		goal = min(goal, p.flushable())
	}
	if o.tapering() {
		goal = min(goal, p.brief())
	}
	p.aim(goal)
}
