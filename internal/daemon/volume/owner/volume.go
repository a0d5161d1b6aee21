package owner

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/core/readlease"
	"github.com/cardd/cardd/internal/core/routing"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/sabotage"
	"github.com/cardd/cardd/internal/leaf/wake"
	"github.com/cardd/cardd/target"
)

// Front is a volume's side that initiators and other nodes see.
type Front interface {
	UnitOptions() target.UnitOptions
	// Updated follows a change of the volume's record from old.
	Updated(old *catalog.Volume)
	Deleted()
	DropSessions()
	// DropCache forgets what is cached under read leases.
	DropCache()

	// These reach the same volume on another node.
	Probe(ctx context.Context, node string, manual bool) error
	Offer(ctx context.Context, node string, h *ownership.Handover) error
	Prompt(ctx context.Context, node string) error
	Recall(ctx context.Context, node string, e readlease.Extents) error
}

// Volume is the shell around one ownership.Machine.
type Volume struct {
	Name     string
	ID       [16]byte
	ReadOnly bool
	Log      *zap.Logger
	Front    Front
	Traffic  *Traffic
	// WatchesPorts is set once an initiator has shown that it knows ALUA.
	WatchesPorts atomic.Bool

	// savedTerm is the one that a stop in order has left a handover for.
	savedTerm uint64

	k       *Keeper
	record  atomic.Pointer[catalog.Volume]
	stack   atomic.Pointer[Stack] // nil unless commands may run here
	changed wake.Signal           // fires when either of those changes
	// awaitedBy counts the group snapshots for which it writes through.
	awaitedBy atomic.Int32

	mu      sync.Mutex
	machine *ownership.Machine
	timer   *time.Timer
	timerAt time.Duration

	// opened is the stack from Open on. Only the action that the machine waits for sets it.
	opened          *Stack
	answers, halted chan error
	halting         sync.Once
	haltErr         error
	// holder and reshaper each admit one caller at a time.
	holder, reshaper chan struct{}
}

func newVolume(k *Keeper, record catalog.Volume) (v *Volume, err error) {
	v = &Volume{
		Name: record.Name, ID: catalog.IDBytes(record.ID), ReadOnly: record.ReadOnly, Log: k.Logger.With(zap.String("volume", record.Name)), k: k,
		answers: make(chan error, 1), halted: make(chan error, 1), holder: make(chan struct{}, 1), reshaper: make(chan struct{}, 1),
	}
	v.Traffic = k.trafficOf(v.ID)
	v.record.Store(&record)
	saved, err := k.loadSaved(v.ID)
	if err != nil {
		v.Log.Warn("the cache starts cold", zap.Error(err))
	} else if saved != nil {
		v.savedTerm = saved.Term
	}
	v.machine = ownership.New(host{v}, k.Node, &record, saved)
	v.Front, err = k.fronts.NewFront(v)
	return v, err
}

// step gives the machine an event, and sets its actions going. It never waits for I/O.
func (v *Volume) step(event ownership.Event) {
	var logs []ownership.Log
	v.mu.Lock()
	now := clock.Now()
	for _, action := range v.machine.Step(now, event) {
		switch a := action.(type) {
		case ownership.Log:
			logs = append(logs, a)
		case ownership.Answer:
			v.answers <- a.Err
		case ownership.Halt:
			v.halted <- a.Err
		case ownership.Serve:
			s := v.opened
			v.stack.Store(s)
			v.changed.Fire()
			v.k.Background(func() { v.k.onOpen(s) })
		default:
			s := v.Stack()
			v.k.Background(func() {
				if outcome := v.perform(action, s); outcome != nil {
					v.step(outcome)
				}
			})
		}
	}
	if v.machine.State() == ownership.Idle {
		v.opened = nil
	}
	if at := v.machine.Deadline(); at != 0 && (at < v.timerAt || v.timerAt <= now) {
		if v.timerAt = at; v.timer == nil {
			v.timer = time.AfterFunc(at-now, v.ring)
		} else {
			v.timer.Reset(at - now)
		}
	}
	v.mu.Unlock()
	for _, l := range logs {
		v.Log.Sugar().Logw(zapcore.Level(l.Level), l.Text, l.Fields...)
	}
}

func (v *Volume) ring() {
	v.mu.Lock()
	v.timerAt = 0
	v.mu.Unlock()
	v.step(ownership.Tick{})
}

func ask[T any](v *Volume, question func(*ownership.Machine) T) T {
	v.mu.Lock()
	defer v.mu.Unlock()
	return question(v.machine)
}

// Record is the volume as the index has it.
func (v *Volume) Record() *catalog.Volume { return v.record.Load() }

// Stack is nil unless the volume is open here.
func (v *Volume) Stack() *Stack { return v.stack.Load() }

// Changed is closed at the next change of the record, or when a stack starts to serve.
func (v *Volume) Changed() <-chan struct{} { return v.changed.Next() }

// Leased reports whether this node may act for the volume now.
func (v *Volume) Leased() bool { return v.ReadOnly || v.k.Cluster.LeaseHeld() || sabotage.NoFence }

// Lease is the one under which it does. A read-only volume needs none.
func (v *Volume) Lease() (lease routing.Lease) {
	if v.ReadOnly {
		return routing.Lease{Until: nodelease.Never}
	}
	lease.Epoch, lease.Until = v.k.Cluster.Lease()
	return lease
}

// Problem is why the volume could not be served here of late, if it could not.
func (v *Volume) Problem() error {
	return ask(v, func(m *ownership.Machine) error { return m.Problem(clock.Now()) })
}

// Damage is the error of a command that failed lately.
func (v *Volume) Damage() error {
	return ask(v, func(m *ownership.Machine) error { return m.Damage(clock.Now()) })
}

// Unserved says why this node cannot serve a volume that another owns.
func (v *Volume) Unserved(why error) { v.step(ownership.Unserved{Why: why}) }

// Offered takes the handover of another node's term.
func (v *Volume) Offered(h *ownership.Handover) { v.step(ownership.Offered{Handover: h}) }

// Forwarded counts a read or write from node, and reports whether it should
// wait, since the volume is about to move there.
func (v *Volume) Forwarded(node string) (moveFirst bool) {
	if moveFirst = ask(v, func(m *ownership.Machine) bool { return m.Forwarded(clock.Now(), node) }); moveFirst {
		v.step(ownership.Tick{})
	}
	return moveFirst
}

// Probed is this node's answer to whether it could serve the volume.
func (v *Volume) Probed(manual bool) error {
	if err := ask(v, func(m *ownership.Machine) error { return m.Willing(clock.Now(), manual) }); err != nil {
		return err
	}
	state := v.k.Cluster.State()
	err := v.reach(state.Chain(state.Volumes[v.Name].Top))
	return ask(v, func(m *ownership.Machine) error { return m.Reached(clock.Now(), err, manual) })
}
