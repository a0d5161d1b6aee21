package main

import (
	"errors"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	electionTime = 1200 * ms
	catalogLimit = 10 * time.Second
)

// raft stands for what Raft guarantees: one history, to which only the newest
// leader adds, and only while it has a majority. Each node sees it late.
type raft struct {
	// states has the catalog at each revision, and changes what followed it.
	states  []*catalog.State
	changes []*catalog.Change
	leader  *process
	// headless is since when no leader has had a majority, or 0.
	headless time.Duration
	// slow counts the faults that hang the voters' disks. The first change meanwhile is pending.
	slow    int
	pending func()
}

func (r *raft) latest() *catalog.State { return r.states[len(r.states)-1] }

// reign is a process's time as leader. It does not know when that has ended.
type reign struct {
	ledger    *nodelease.Ledger
	alarm     alarm
	confirmed time.Duration
}

func (p *process) hasMajority() bool {
	votes := 0
	for _, h := range p.w.hosts {
		if h.running() && p.w.linked(p.host, h) {
			votes++
		}
	}
	return !p.dead && !p.paused && votes > len(p.w.hosts)/2
}

func (p *process) leads() bool { return p.w.raft.leader == p && p.hasMajority() }

func (w *world) keepElecting() {
	switch r := &w.raft; {
	case r.leader != nil && r.leader.leads():
		r.headless = 0
	case r.headless == 0 && r.leader != nil:
		r.headless = w.now
	case r.leader == nil || w.now-r.headless >= electionTime:
		w.elect()
	}
	w.after(electionTime/2, w.keepElecting)
}

func (w *world) elect() (elected bool) {
	first := len(w.hosts) - 1
	if !w.calm {
		first = w.rand.IntN(len(w.hosts))
	}
	for i := range w.hosts {
		if p := w.hosts[(first+i)%len(w.hosts)].process; p != nil && p.hasMajority() {
			w.say(p.name, "", "leads")
			w.raft.leader, w.raft.headless, p.reign = p, 0, &reign{ledger: nodelease.NewLedger(leaseTiming, "")}
			p.spread()
			p.expireLeases()
			return true
		}
	}
	return false
}

// commit appends a change, unless another has followed its base.
func (w *world) commit(change *catalog.Change) (committed bool) {
	next, committed := w.raft.latest().Apply(change)
	if committed {
		w.raft.states, w.raft.changes = append(w.raft.states, next), append(w.raft.changes, change)
		w.checkChange(change)
	}
	return committed
}

func (p *process) commitAsLeader(change *catalog.Change) {
	if r := &p.w.raft; r.slow > 0 {
		if r.pending == nil {
			r.pending = func() {
				if p.leads() {
					p.commitAsLeader(change)
				}
			}
		}
	} else if p.w.commit(change) {
		p.spread()
		if len(change.Nodes) > 0 {
			p.soon(p.expireLeases)
		}
	}
}

func (p *process) spread() {
	revision := p.w.raft.latest().Revision
	p.learn(revision)
	for _, h := range p.w.hosts {
		if q := h.process; q != nil {
			p.send(q, true, func() {
				q.leader = p
				q.learn(revision)
			})
		}
	}
}

func (p *process) learn(revision uint64) {
	if revision > p.revision {
		p.revision, p.catalog = revision, p.w.raft.states[revision]
		p.soon(func() {
			p.lease(p.holder.Changed())
			p.tick()
		})
	}
}

// askLeader has serve answer at the node that p takes for the leader, and catches up with it.
func askLeader[T any](p *process, serve func(leader *process) (T, bool), then func(T, bool)) {
	type reply struct {
		result   T
		ok       bool
		revision uint64
	}
	call(p, p.leader, 2*time.Second, func(q *process, answer func(reply)) {
		result, ok := serve(q)
		answer(reply{result, ok, q.revision})
	}, func(r reply, _ error) {
		if p.learn(r.revision); !r.ok {
			p.leader = p.w.raft.leader
		}
		then(r.result, r.ok)
	})
}

// update is cluster.Update.
func (p *process) update(limit time.Duration, edit func(*catalog.Tx) error, then func(error)) {
	(&updating{p, p.w.now + limit, edit, then}).try(false)
}

type updating struct {
	p    *process
	end  time.Duration
	edit func(*catalog.Tx) error
	then func(error)
}

func (u *updating) try(synced bool) {
	tx := catalog.Begin(u.p.catalog)
	switch verdict := u.edit(tx); {
	case verdict == nil && !tx.Change().Empty():
		u.propose(tx.Change())
	case u.p.inDoubt == u.p.revision+1:
		u.propose(catalog.Begin(u.p.catalog).Change())
	case synced:
		u.then(verdict)
	default:
		u.sync()
	}
}

func (u *updating) sync() {
	askLeader(u.p, func(q *process) (struct{}, bool) { return struct{}{}, q.leads() }, func(_ struct{}, ok bool) {
		if ok {
			u.try(true)
		} else {
			u.retry(u.sync, fault.ErrNoQuorum)
		}
	})
}

func (u *updating) propose(change *catalog.Change) {
	askLeader(u.p, func(q *process) (_ struct{}, ok bool) {
		if ok = q.leads(); ok {
			q.commitAsLeader(change)
		}
		return struct{}{}, ok
	}, func(struct{}, bool) {
		switch {
		case u.p.revision == change.Base:
			u.p.inDoubt = change.Base + 1
			u.retry(func() { u.propose(change) }, errors.Join(fault.ErrNoQuorum, fault.ErrUnknownOutcome))
		case u.p.w.raft.changes[change.Base] == change && !change.Empty():
			u.then(nil)
		default:
			u.try(false)
		}
	})
}

func (u *updating) retry(again func(), why error) {
	if u.p.w.now >= u.end {
		u.then(why)
	} else {
		u.p.after(300*ms, again)
	}
}
