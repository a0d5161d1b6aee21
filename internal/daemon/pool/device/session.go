package device

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// session is a node's time on the device under one lease, one registration and
// one hand. Every write belongs to a session.
type session struct {
	extents.Superblock
	d           *Device
	epoch, hand uint64
	seat        uint32
	ctx         context.Context
	end         context.CancelCauseFunc
	// busy is shared by the calls that may write. The next session registers only
	// once they have ended, or it would let them through.
	busy sync.RWMutex

	// anchor holds the registration, which is nil without reservations.
	anchor       *mount
	registration registrant
	key          uint64
	fencing      sync.Mutex

	// owed is the serial of this node's latest trade, and noted what its seat durably has.
	owed, noted atomic.Uint64
	noting      sync.Mutex

	chores  sync.WaitGroup
	reaping atomic.Int32

	sees      atomic.Uint32
	lastLabel atomic.Pointer[label]

	trading sync.Mutex
	mu      sync.Mutex
	// held is the part of the hand that this process keeps track of. The rest are
	// strays, whose state only the device knows.
	held extents.Holding
	// doubtedAt is when the latest stray came about.
	doubtedAt time.Duration
	// placed are held extents that a map durably names.
	placed extents.Runs
	// writers counts the open files of each slot.
	writers map[uint32]int
	intents map[string]*intent

	supply
	describer
}

func newSession(ctx context.Context, d *Device, anchor *mount, epoch uint64) *session {
	s := &session{Superblock: anchor.Superblock, d: d, anchor: anchor, epoch: epoch, writers: map[uint32]int{}, intents: map[string]*intent{}}
	s.ctx, s.end = context.WithCancelCause(ctx)
	s.sees.Store(s.Extents)
	return s
}

// err is why the session has ended, if it has.
func (s *session) err() error {
	switch cause := context.Cause(s.ctx); {
	case cause == nil, errors.Is(cause, backend.ErrUnavailable):
		return cause
	case errors.Is(cause, context.Canceled):
		return unavailable("the node has left the pool %s", s.d.location)
	default:
		return unavailable("the pool %s must be attached anew: %s", s.d.location, cause.Error())
	}
}

func (s *session) join() error {
	return s.update(func(tx *catalog.Tx) error {
		ledger, err := extents.Load(tx.State, s.ID.String())
		if err != nil {
			return err
		}
		h, err := ledger.Join(s.d.node, s.epoch)
		if err != nil {
			return unavailable("the pool %s takes at most %d nodes: %w", s.d.location, extents.Seats, err)
		}
		s.hand, s.seat = h.ID, h.Seat
		tx.PutPool(s.ID.String(), s.d.location)
		return ledger.Save(tx)
	})
}

// serve returns once the session has ended, and all its calls have.
func (s *session) serve() {
	// Each has a loop of its own, since storage that hangs must not hold up the accounts.
	s.chores.Go(func() { s.repeat("keep the accounts", nil, (&accountant{session: s}).round) })
	s.chores.Go(func() { s.repeat("get extents", s.low.Next, s.restock) })
	s.chores.Go(func() { s.repeat("take deleted layers apart", nil, s.reap) })
	s.chores.Go(func() { s.repeat("sort out what was left in doubt", nil, (&sweeper{session: s}).round) })
	s.chores.Go(func() { s.repeat("grow the pool", nil, s.grow) })
	<-s.ctx.Done()
	if err := context.Cause(s.ctx); !errors.Is(err, context.Canceled) && !errors.Is(err, errStarting) {
		s.d.log.Warn("detached from the pool", zap.Error(err))
	}
	s.chores.Wait()
	s.busy.Lock() // for good
	s.leave()
	s.delist()
}

// repeat runs a chore after each tick, change of the catalog or wake-up.
func (s *session) repeat(what string, wakeUp func() <-chan struct{}, chore func(*extents.Ledger, *extents.Hand) error) {
	for s.ctx.Err() == nil {
		var woken <-chan struct{}
		if wakeUp != nil {
			woken = wakeUp()
		}
		changed := s.d.cluster.Changed()
		ledger, hand, err := s.ledger(s.d.cluster.State())
		if epoch, _ := s.d.cluster.Lease(); epoch != s.epoch {
			s.end(errStarting)
		} else if err == nil {
			err = chore(ledger, hand)
		}
		if err != nil && s.ctx.Err() == nil {
			s.d.log.Debug("cannot "+what+" now", zap.Error(err))
			changed, woken = nil, nil
		}
		// A busy catalog must not keep the chores spinning.
		if wake.Pause(s.ctx, woken, s.d.timing.tick/20) && !fired(woken) {
			wake.Either(s.ctx, changed, woken, s.d.timing.tick)
		}
	}
}

func fired(event <-chan struct{}) bool {
	select {
	case <-event:
		return true
	default:
		return false
	}
}

func (s *session) ledger(state *catalog.State) (*extents.Ledger, *extents.Hand, error) {
	ledger, err := extents.Load(state, s.ID.String())
	if err != nil {
		return nil, nil, err
	}
	hand := ledger.Hand(s.hand)
	if hand == nil || hand.Node != s.d.node || hand.Ended(state) {
		s.end(errStarting)
		return nil, nil, s.err()
	}
	return ledger, hand, nil
}

// leave spares the heir a search. If it fails, the hand ends with the lease.
func (s *session) leave() {
	ctx, cancel := context.WithTimeout(context.Background(), s.d.timing.patience/4)
	defer cancel()
	s.trading.Lock()
	defer s.trading.Unlock()
	spare, placed := s.takeSpare(s.spareCount()), s.takePlaced()
	_ = s.d.cluster.Update(ctx, func(tx *catalog.Tx) error {
		ledger, hand, err := s.ledger(tx.State)
		if err != nil {
			return err
		}
		ledger.Settle(hand, extents.Holding{Extents: placed})
		ledger.Release(hand, extents.Holding{Extents: spare})
		hand.Closed, hand.Spare = true, 0
		return ledger.Save(tx)
	})
}

// passing makes a failure of the catalog one that a write may outlast.
func (s *session) passing(err error) error {
	switch {
	case err == nil, errors.Is(err, backend.ErrUnavailable), errors.Is(err, backend.ErrNoSpace):
		return err
	case s.err() != nil:
		return s.err()
	}
	return unavailable("the ledger of the pool %s cannot be changed now: %s", s.d.location, err.Error())
}

func (s *session) sync() (*catalog.State, error) {
	ctx, cancel := context.WithTimeout(s.ctx, s.d.timing.patience)
	defer cancel()
	err := s.d.cluster.Sync(ctx)
	return s.d.cluster.State(), s.passing(err)
}

func (s *session) update(change func(*catalog.Tx) error) error {
	ctx, cancel := context.WithTimeout(s.ctx, s.d.timing.patience)
	defer cancel()
	return s.passing(s.d.cluster.Update(ctx, change))
}

// deal is one change of the hand.
type deal struct {
	settle, release extents.Holding
	// then, if not nil, returns what the caller is to keep track of. It may run many times.
	then func(*catalog.State, *extents.Ledger, *extents.Hand) (extents.Holding, error)
}

// trade makes a deal. Whatever a failure leaves in the hand is a stray.
func (s *session) trade(d deal) (gained extents.Holding, err error) {
	s.trading.Lock()
	defer s.trading.Unlock()
	d.settle.Extents = d.settle.Extents.Plus(s.takePlaced())
	s.track(func() { s.held = s.held.Minus(d.settle.Plus(d.release)) })
	var owed uint64
	err = s.update(func(tx *catalog.Tx) error {
		ledger, hand, err := s.ledger(tx.State)
		if err != nil {
			return err
		}
		before := ledger.Serial
		ledger.Settle(hand, d.settle)
		ledger.Release(hand, d.release)
		hand.Spare, hand.Sees, ledger.Noted = s.unusedCount(), s.sees.Load(), max(ledger.Noted, s.noted.Load())
		if d.then != nil {
			if gained, err = d.then(tx.State, ledger, hand); err != nil {
				return err
			}
		}
		if owed = 0; ledger.Serial > before {
			owed = ledger.Serial
		}
		return ledger.Save(tx)
	})
	if err != nil {
		return extents.Holding{}, err
	}
	s.owed.Store(max(s.owed.Load(), owed))
	s.track(func() { s.held = s.held.Plus(gained) })
	return gained, nil
}

func (s *session) track(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

// seize takes into the hand the part of some that no other has.
func (s *session) seize(some extents.Holding) (extents.Holding, error) {
	return s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) (extents.Holding, error) {
		return l.Seize(h, some), nil
	}})
}

// forget makes strays of what a failed write has left in doubt.
func (s *session) forget(some extents.Holding) {
	if !some.Empty() {
		s.track(func() { s.held, s.doubtedAt = s.held.Minus(some), s.d.now() })
	}
}

// place notes that a map durably names these extents. The next trade settles them.
func (s *session) place(set extents.Runs) {
	if len(set) > 0 {
		s.track(func() { s.placed = s.placed.Plus(set) })
	}
}

func (s *session) takePlaced() (placed extents.Runs) {
	s.mu.Lock()
	defer s.mu.Unlock()
	placed, s.placed = s.placed, nil
	return placed
}

// enter begins a call that may write. Unless it fails, exit must follow.
func (s *session) enter() error {
	if !s.busy.TryRLock() {
		return s.err()
	}
	if err := s.err(); err != nil {
		s.busy.RUnlock()
		return err
	}
	return nil
}

// exit passes on the call's error. A reservation conflict means that this node has been shut out.
func (s *session) exit(err error) error {
	s.busy.RUnlock()
	if errors.Is(err, backend.ErrFenced) {
		s.end(err)
		return s.err()
	}
	return err
}

// writing does durable work of the pool's own, under the kill timer.
func (s *session) writing(work func(*mount) error) (err error) {
	if err := s.enter(); err != nil {
		return err
	}
	defer func() { err = s.exit(err) }()
	m, done, err := s.workbench()
	if err != nil {
		return err
	}
	disarm, err := s.arm()
	if err != nil {
		done()
		return err
	}
	defer disarm()
	defer done()
	serial, err := s.noteSerial(m)
	if err == nil {
		err = work(m)
	}
	if err == nil {
		err = m.Flush()
	}
	if err == nil {
		s.noting.Lock()
		defer s.noting.Unlock()
		s.noted.Store(max(s.noted.Load(), serial))
	}
	return err
}

func (s *session) isLocal() bool {
	_, is := s.anchor.medium.(local)
	return is
}

// workbench is a handle that has just shown the session's pool. An NBD client
// repeats unflushed writes, also those of work that failed, so it serves only once.
func (s *session) workbench() (m *mount, done func(), err error) {
	if !s.isLocal() {
		m, err = s.d.mountFor(s.ID)
		done = func() { _ = m.Close() } // it was flushed, or the work has failed
	} else {
		m, done = &mount{medium: s.anchor.medium}, func() {
			if err := s.anchor.Check(); err != nil { // a failed flush sticks to it
				s.end(err)
			}
		}
		if m.label, err = readLabel(m.medium); err != nil {
			err = s.d.explain(err)
		} else if m.ID != s.ID {
			err = s.d.errOtherPool(m.ID, s.ID.String())
		}
	}
	return m, done, err
}

func (s *session) arm() (disarm func(), err error) {
	if disarm, err = s.d.cluster.ArmFor(s.epoch); err != nil {
		return nil, unavailable("no write to the pool may start: %s", err.Error())
	}
	return disarm, nil
}

func (s *session) noteSerial(m *mount) (uint64, error) {
	s.noting.Lock()
	defer s.noting.Unlock()
	serial := s.owed.Load()
	if serial <= s.noted.Load() {
		return serial, nil
	}
	if err := s.checkSeat(m); err != nil { // the write would hide it
		return 0, err
	}
	return serial, m.Write(extents.EncodeSeat(s.ID, s.seat, serial), seatOffset(s.seat))
}

func nothing(*mount) error { return nil }

// free gives back extents that the device durably does not name, to the array too.
func (s *session) free(some extents.Holding) error {
	if err := s.writing(func(m *mount) error { return eachRun(m.medium, s.Geometry, some.Extents, m.Discard) }); err != nil {
		s.forget(some)
		return err
	}
	_, err := s.trade(deal{release: some})
	return err
}
