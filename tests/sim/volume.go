package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/core/readlease"
	"github.com/cardd/cardd/internal/core/routing"
	"github.com/cardd/cardd/internal/leaf/fault"
)

const tellLimit = 3 * time.Second

// volume is the shell around one ownership.Machine, and its ownership.Host.
type volume struct {
	p       *process
	oracle  *oracle
	name    string
	machine *ownership.Machine
	alarm   alarm
	// opened is the stack from Open on, and serving the same while commands may run.
	opened, serving *stack
	// answer and halted wait for the actions of those names.
	answer func(error)
	halted func()
	// group is the last that the volume was asked into, and sessions counts the commands that are being routed.
	group    *group
	sessions int

	link routing.Link
	held readlease.Held
	// leased is what is cached under read leases.
	leased [blocks]value
}

func newVolume(p *process, o *oracle) *volume {
	v, record := &volume{p: p, oracle: o, name: o.name}, p.catalog.Volumes[o.name]
	v.machine = ownership.New(v, p.name, &record, p.saved[o.name])
	delete(p.saved, o.name)
	return v
}

func (v *volume) Catalog() *catalog.State { return v.p.catalog }
func (v *volume) Lease() (uint64, bool)   { return v.p.grant.Epoch, v.p.grant.Valid(v.p.clock()) }
func (v *volume) Quorum() bool            { return v.p.leader != nil && v.p.leader.leads() }
func (v *volume) Stopping() bool          { return v.p.stopping }
func (v *volume) Attached() bool          { return v.oracle.favourite == v.p.index }
func (v *volume) Reshaping() bool         { return false }
func (v *volume) Stuck(layer string) bool { return v.p.stuck(layer) }
func (v *volume) LocalCommands() uint64   { return v.opened.local }

func (v *volume) Exposed([]catalog.Layer) bool {
	return slices.ContainsFunc(v.p.stacks, func(s *stack) bool { return s.volume == v && s.unfenced })
}

func (v *volume) Trouble() (lost bool, why error) {
	if why = v.opened.lostJournal(); why != nil {
		return true, why
	}
	return v.opened.lost != nil, v.opened.trouble()
}

func (v *volume) Behind(state *catalog.State, record *catalog.Volume) bool {
	return v.opened.options != optionsOf(record) || v.opened.senders.Ended(state) != nil
}

func (v *volume) tick() {
	if s := v.opened; s != nil && s.lost == nil && !s.attended && errors.Is(s.trouble(), fault.ErrStalled) && !s.exposing() {
		s.cut(fault.ErrStalled)
	}
	v.step(ownership.Tick{})
}

func (v *volume) step(event ownership.Event) {
	p, was := v.p, v.machine.State()
	actions := v.machine.Step(p.clock(), event)
	v.sayStep(was, event, actions)
	p.w.tally.visit(ownershipStates, uint8(v.machine.State()))
	for _, action := range actions {
		switch action.(type) {
		case ownership.Log:
		case ownership.Serve:
			v.serving, v.opened.attended = v.opened, true
			v.oracle.checkOpened(v.serving)
			if v.reclaim(v.serving); p.w.device != nil {
				v.serving.keepChurning(nil)
			}
		default:
			s := v.opened
			p.soon(func() { v.perform(action, s) })
		}
	}
	if at := v.machine.Deadline(); at != 0 {
		p.wakeBy(&v.alarm, at, v.tick)
	}
}

func (v *volume) perform(action ownership.Action, s *stack) {
	p := v.p
	done := func(err error) { v.step(ownership.Done{Err: err}) }
	looked := func(err error) { v.step(ownership.Looked{Err: err}) }
	switch a := action.(type) {
	case ownership.Commit:
		p.update(catalogLimit, a.Edit.Apply, done)
	case ownership.Open:
		v.open(a, done)
	case ownership.Replay:
		s.replay(func(err error) {
			if err != nil {
				s.abandon(func(error) { done(err) })
			} else {
				done(nil)
			}
		})
	case ownership.MakeTop:
		if p.w.device != nil {
			p.w.broken(v.name, "rule 7: %s would lay a new top over %s, though a device has no lock to win back", p.name, a.Over.ID)
		}
		p.look(5*time.Second, func(err error) { v.step(ownership.Done{Err: err, Top: new(p.w.newLayer(v.name, a.Over.ID))}) })
	case ownership.FindHeir:
		v.findHeir(a.Nodes, func(heir string) { v.step(ownership.Done{Heir: heir}) })
	case ownership.Adjust:
		s.adjust()
		done(nil)
	case ownership.Probe:
		v.probe(a.Node, a.Manual, done)
	case ownership.Secure:
		s.secure(a, done)
	case ownership.Muster:
		v.muster(a, done)
	case ownership.Join:
		v.join(a, done)
	case ownership.Close:
		s.close(a, func(closed *ownership.Closed, err error) { v.step(ownership.Done{Closed: closed, Err: err}) })
	case ownership.Offer:
		p.tell(a.Node, tellLimit, func(q *process, reply func(error)) {
			if q.volumes[v.oracle.index].step(ownership.Offered{Handover: new(a.Handover)}); q.stopping {
				reply(errors.New("it is stopping"))
			} else {
				reply(nil)
			}
		}, done)
	case ownership.SettleCache:
		v.step(ownership.Done{Versions: s.endCache()})
	case ownership.Abandon:
		s.abandon(done)
	case ownership.Save:
		p.saved[v.name] = a.Handover
		done(nil)
	case ownership.Reach:
		v.reach(a.Layers, looked)
	case ownership.AskHeirs:
		v.findHeir(a.Nodes, func(heir string) { v.step(ownership.Looked{Heir: heir}) })
	case ownership.Cut:
		if s.lost == nil && s.exposing() {
			looked(fault.ErrStalled)
			return
		}
		s.cut(fault.Errorf(fault.ErrUnreachable, "%v", a.Why))
		looked(nil)
	case ownership.Record:
		p.update(catalogLimit, a.Edit.Apply, looked)
	case ownership.Answer:
		v.answer(a.Err)
	case ownership.Halt:
		v.halted()
	case ownership.Prompt: // the leader's own message is as quick here
	case ownership.Remove:
		p.w.layers[a.Layer.ID].removed = true
		if p.w.checkChains(); p.w.device != nil {
			p.spawn(func() { _ = p.remove(addressOf(a.Layer)) }) // or else its intent runs out
		}
	default:
		panic(fmt.Sprintf("no shell for the action %T", action))
	}
}

func (v *volume) reach(layers []catalog.Layer, then func(error)) {
	for _, l := range layers {
		if v.p.stuck(l.ID) {
			then(fault.ErrStalled)
			return
		}
	}
	v.p.look(2500*ms, then)
}

func (v *volume) probe(node string, manual bool, then func(error)) {
	v.p.tell(node, tellLimit, func(q *process, reply func(error)) {
		there := q.volumes[v.oracle.index]
		if err := there.machine.Willing(q.clock(), manual); err != nil {
			reply(err)
			return
		}
		there.reach(q.catalog.Chain(q.catalog.Volumes[v.name].Top), func(err error) { reply(there.machine.Reached(q.clock(), err, manual)) })
	}, then)
}

func (v *volume) findHeir(nodes []string, then func(heir string)) {
	left := len(nodes)
	if left == 0 {
		then("")
	}
	for _, node := range nodes {
		v.probe(node, false, func(err error) {
			if left--; err == nil && left >= 0 {
				left = -1
				then(node)
			} else if left == 0 {
				then("")
			}
		})
	}
}
