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
	// halted is why it writes nothing for now, though it has not ended.
	halted atomic.Pointer[error]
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
	// writers are the files that are open for writing.
	writers map[*file]bool
	intents map[string]*intent

	supply
	describer
}

func newSession(ctx context.Context, d *Device, anchor *mount, epoch uint64) *session {
	s := &session{Superblock: anchor.Superblock, d: d, anchor: anchor, epoch: epoch, writers: map[*file]bool{}, intents: map[string]*intent{}}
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

// trouble is why the session cannot write now, if it cannot.
func (s *session) trouble() error {
	if halted := s.halted.Load(); halted != nil && s.err() == nil {
		return *halted
	}
	return s.err()
}

func (s *session) join() error {
	return s.update(func(tx *catalog.Tx) error {
		ledger, err := extents.Load(tx.State, s.ID.String())
		if err != nil {
			return err
		}
		strays := ledger.Unseat(tx.State)
		h, err := ledger.Join(s.d.node, s.epoch)
		if err != nil {
			return unavailable("the pool %s takes at most %d nodes: %w", s.d.location, extents.Seats, err)
		}
		s.hand, s.seat, s.doubtedAt, h.Holding = h.ID, h.Seat, s.d.now(), strays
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
