package device

import (
	"sync"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// A node keeps from minStock to maxStock bytes ready, more as it uses more, and
// zeroes at most restockStep at a time.
const minStock, maxStock, restockStep = 256 << 20, 2 << 30, 128 << 20

// supply is the extents that a node has ready, so that no write waits for the catalog.
type supply struct {
	stock sync.Mutex
	// spare are durably zero, and moving counts those on their way into or out of that set.
	spare        extents.Runs
	moving, used int
	// unzeroed counts those that could not be zeroed and are not swept yet, and failure says why.
	unzeroed int
	failure  error
	// dry is since when none could be had, or 0.
	dry time.Duration
	low wake.Signal
}

func (s *supply) spareCount() int {
	s.stock.Lock()
	defer s.stock.Unlock()
	return s.spare.Count()
}

func (s *supply) unusedCount() int {
	s.stock.Lock()
	defer s.stock.Unlock()
	return s.spare.Count() + s.moving
}

func (s *supply) takeSpare(n int) extents.Runs {
	s.stock.Lock()
	defer s.stock.Unlock()
	taken := s.spare.First(n)
	s.spare = s.spare.Minus(taken)
	return taken
}

func (s *supply) addSpare(set extents.Runs) {
	s.stock.Lock()
	defer s.stock.Unlock()
	s.spare = s.spare.Plus(set)
}

// transit counts n extents as unused until arrived, so that no node takes the pool for full meanwhile.
func (s *supply) transit(n int) (arrived func()) {
	add := func(n int) {
		s.stock.Lock()
		defer s.stock.Unlock()
		s.moving += n
	}
	add(n)
	return func() { add(-n) }
}

// hope lets writes wait for space again.
func (s *supply) hope() {
	s.stock.Lock()
	defer s.stock.Unlock()
	s.dry = 0
}

func (s *session) errFull() error {
	return fault.Errorf(backend.ErrNoSpace, "the pool %s is full", s.d.location)
}

// take returns from one to n extents of zeros. Urgent ones may come from the reserve.
func (s *session) take(n int, urgent bool) (extents.Runs, error) {
	for {
		changed, taken := s.d.cluster.Changed(), s.takeSpare(n)
		if len(taken) == 0 {
			ledger, _, err := s.ledger(s.d.cluster.State())
			if err != nil {
				return nil, s.passing(err)
			}
			if ledger.Grantable(urgent) == 0 {
				if !s.mayWait(ledger) && !fired(changed) {
					return nil, s.errFull()
				}
				if !wake.Pause(s.ctx, changed, s.d.timing.tick/20) {
					return nil, s.err()
				}
				continue
			}
			s.low.Fire()
			if taken, err = s.fetch(max(min(n, ledger.Share()), 1), urgent); err != nil {
				return nil, err
			}
		}
		if len(taken) > 0 {
			s.count(taken.Count(), urgent)
			return taken, nil
		}
	}
}

func (s *session) count(taken int, urgent bool) {
	s.stock.Lock()
	defer s.stock.Unlock()
	if s.used += taken; !urgent {
		s.dry = 0
	}
	if s.spare.Count() < s.wanted()*3/4 {
		s.low.Fire()
	}
}

// wanted needs s.stock.
func (s *session) wanted() int {
	return int(min(minStock/s.ExtentSize+int64(s.used), maxStock/s.ExtentSize))
}

// mayWait reports whether extents of other hands or of deleted layers may be free soon.
func (s *session) mayWait(ledger *extents.Ledger) bool {
	coming := len(ledger.Doomed) > 0
	for _, h := range ledger.Hands {
		coming = coming || h.ID != s.hand && h.Spare > 0 && len(h.Extents) > 0
	}
	s.stock.Lock()
	defer s.stock.Unlock()
	if s.dry == 0 {
		s.dry = s.d.now()
	}
	return (coming || s.moving > 0 || len(s.spare) > 0) && s.d.now()-s.dry < s.d.timing.patience
}

// fetch gets up to n extents granted, and zeroes them: whatever they held is
// gone for good before any map can name them.
func (s *session) fetch(n int, urgent bool) (extents.Runs, error) {
	if err := s.mayFetch(); err != nil {
		return nil, err
	}
	granted, err := s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) (extents.Holding, error) {
		return extents.Holding{Extents: l.Grant(h, n, urgent)}, nil
	}})
	if err != nil || granted.Empty() {
		return nil, err
	}
	if err := s.writing(func(m *mount) error { return eachRun(m.medium, s.Geometry, granted.Extents, m.Trim) }); err != nil {
		s.forget(granted)
		s.stock.Lock()
		defer s.stock.Unlock()
		s.unzeroed, s.failure = s.unzeroed+granted.Extents.Count(), err
		return nil, err
	}
	return granted.Extents, nil
}

// mayFetch keeps a node that cannot zero from taking the pool grant by grant.
// Restocking ends at the first failure, which leaves room for the small grants that writes wait for.
func (s *session) mayFetch() error {
	if err := s.trouble(); err != nil {
		return err
	}
	s.stock.Lock()
	defer s.stock.Unlock()
	if s.unzeroed > int(2*restockStep/s.ExtentSize) {
		return s.failure
	}
	return nil
}

func (s *supply) swept() {
	s.stock.Lock()
	defer s.stock.Unlock()
	s.unzeroed = 0
}

// restock keeps the supply near its target.
func (s *session) restock(ledger *extents.Ledger, _ *extents.Hand) error {
	s.stock.Lock()
	have, target, failed := s.spare.Count(), min(s.wanted(), ledger.Share()), s.unzeroed > 0
	s.stock.Unlock()
	switch {
	case have > 2*ledger.Share():
		defer s.transit(have - target)()
		_, err := s.trade(deal{release: extents.Holding{Extents: s.takeSpare(have - target)}})
		return err
	case 4*have >= 3*target || failed:
		return nil
	}
	step := min(target-have, int(restockStep/s.ExtentSize))
	defer s.transit(step)()
	fetched, err := s.fetch(step, false)
	if s.addSpare(fetched); len(fetched) > 0 {
		s.low.Fire() // there may be room for another step
	}
	return err
}
