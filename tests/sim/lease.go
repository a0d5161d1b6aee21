package main

import (
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

var leaseTiming = nodelease.NewTiming(nodelease.DefaultTick)

func (p *process) wakeLease() { p.lease(p.holder.Wake(p.clock())) }

// lease carries out what the nodelease.Holder asks.
func (p *process) lease(actions []nodelease.Action) {
	for _, a := range actions {
		switch a.Op {
		case nodelease.Register:
			p.soon(func() { p.register(a.Call) })
		case nodelease.Renew:
			p.renew(a)
		case nodelease.Publish:
			if a.Epoch != 0 && a.Epoch != p.grant.Epoch {
				p.w.say(p.name, "", "has a lease, of epoch %d", a.Epoch)
				p.lastEpoch = a.Epoch
				p.soon(p.tick)
			}
			p.grant = nodelease.Grant{Epoch: a.Epoch, Until: a.At}
		case nodelease.SetKillTimer:
			if p.killAt = a.At; !p.killWatched {
				p.watchKillTimer()
			}
		case nodelease.CancelKillTimer:
			p.killAt = 0
		case nodelease.Lapse:
			p.soon(func() { p.lapse(a.Epoch) })
		}
	}
	p.wakeBy(&p.leaseAlarm, max(1, p.holder.Deadline()), p.wakeLease)
}

func (p *process) register(call uint64) {
	var epoch uint64
	p.update(catalogLimit, func(tx *catalog.Tx) (err error) {
		epoch, err = nodelease.BeginEpoch(tx, p.name, p.name, "")
		return err
	}, func(err error) {
		if err != nil {
			p.lease(p.holder.Failed(p.clock(), call))
		} else {
			p.lease(p.holder.Registered(p.clock(), call, epoch))
		}
	})
}

func (p *process) renew(a nodelease.Action) {
	askLeader(p, func(q *process) (time.Duration, bool) {
		r, now := q.reign, q.clock()
		if r == nil {
			return 0, false
		}
		if r.confirmed < r.ledger.ConfirmSince(now) {
			if !q.leads() {
				return 0, false
			}
			r.confirmed = now
		}
		return r.ledger.Renew(now, r.confirmed, q.catalog, nodelease.ID{Node: p.name, Epoch: a.Epoch})
	}, func(left time.Duration, ok bool) {
		if ok {
			p.lease(p.holder.Renewed(p.clock(), a.Call, left))
		} else {
			p.lease(p.holder.Failed(p.clock(), a.Call))
		}
	})
}

func (p *process) expireLeases() {
	r := p.reign
	if p.w.raft.leader != p {
		return
	}
	if ended := r.ledger.Expire(p.clock(), p.catalog); len(ended) > 0 && p.leads() && p.w.raft.slow == 0 {
		for _, id := range ended {
			p.w.say(p.name, "", "marks the lease of %s as ended", id.Node)
		}
		tx := catalog.Begin(p.catalog)
		nodelease.MarkEnded(tx, ended)
		p.commitAsLeader(tx.Change())
	} else if len(ended) > 0 {
		p.wakeBy(&r.alarm, p.clock()+500*ms, p.expireLeases)
	}
	p.wakeBy(&r.alarm, r.ledger.Deadline(), p.expireLeases)
}

// watchKillTimer is the kernel's part, so a pause does not delay it.
func (p *process) watchKillTimer() {
	if p.killWatched = p.killAt != 0 && !p.dead && !p.shielded; !p.killWatched {
		return
	}
	if p.clock() < p.killAt {
		p.w.after(p.until(p.killAt), p.watchKillTimer)
		return
	}
	p.w.tally[killTimers]++
	p.end("is killed by its kill timer")
	p.w.after(p.w.between(time.Second, 5*time.Second), p.start)
}

func (p *process) lapse(epoch uint64) {
	p.w.say(p.name, "", "finds that its lease has lapsed")
	if !sabotage.NoFence {
		p.dropSessions()
		for _, s := range p.stacks {
			s.cut(errNoLease)
		}
		p.tick()
	}
	p.lease(p.holder.Dropped(epoch))
}
