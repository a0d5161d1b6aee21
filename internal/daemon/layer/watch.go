package layer

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// WatchInterval is how often Watch must be called. Ages are counted in its
// calls, so that a pause of this process is not blamed on the storage.
const WatchInterval = 500 * time.Millisecond

// In calls of Watch.
const (
	pingEvery, pingFaultyEvery = 4, 1
	maxPings                   = 250 // for all layers together
	// A call hangs once it has run for this long: a flush or trim, any other, or any during a stop.
	slowCallLimit, callLimit, stopLimit = 44, 24, 3
	// quietLimit is how long after the last write the kill timer stops.
	quietLimit = 2
	// flushAfter is how long after the last write an NBD server is flushed.
	flushAfter = 4
)

const (
	pingLimit  = 5 * time.Second
	closeLimit = 5 * time.Second
	// cutCloseLimit lets a handle that is not stuck free its lock before the layer is opened again.
	cutCloseLimit = 250 * time.Millisecond
)

var errClosed = errors.New("the layer was closed")

// lag finds the age of the oldest running call without a clock: calls count
// themselves in one bucket, while the other drains.
type lag struct {
	buckets      [2]int
	current, age int
}

func (l *lag) begin() (bucket *int) {
	l.buckets[l.current]++
	return &l.buckets[l.current]
}

func (l *lag) tick() (age int) {
	if l.age++; l.buckets[1-l.current] == 0 {
		l.current, l.age = 1-l.current, 0
	}
	return l.age
}

// vitals is what a guard knows of its storage.
type vitals struct {
	quick, slow lag
	// writes counts those that run, and quiet the ticks since one began.
	writes, quiet int
	// hung says that a call is overdue.
	hung bool
	// sincePing counts ticks; pinging is set until a ping really returns.
	sincePing int
	pinging   bool
	// attendants are the chains that decide for themselves when to give up.
	attendants int
	// sinceCut counts the ticks for which the handle has failed to close.
	sinceCut int
}

func (v *vitals) lagOf(c call) *lag {
	if c.slow {
		return &v.slow
	}
	return &v.quick
}

// Watch looks after every open layer, without waiting for any.
func (s *Store) Watch() {
	guards := s.allGuards()
	for _, g := range guards {
		g.tick(max(pingEvery, len(guards)/maxPings), s.stopping.Load())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ticks++; s.ticks%pingEvery != 0 {
		return
	}
	for f := range s.remotes {
		if f.pinging.CompareAndSwap(false, true) {
			go f.ping()
		}
	}
}

// Hurry makes the waits short, for a node that stops.
func (s *Store) Hurry() {
	if s.stopping.Store(true); s.backups != nil {
		s.backups.stop()
	}
}

// CutWriters gives up every layer that is open for writing.
func (s *Store) CutWriters(why error) {
	for _, g := range s.allGuards() {
		if g.arm != nil {
			g.cut(why, true)
		}
	}
}

func (s *Store) allGuards() []*guard {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.guards))
}

func (g *guard) tick(interval int, stopping bool) {
	g.mu.Lock()
	if g.lost != nil {
		g.sinceCut++
		g.mu.Unlock()
		return
	}
	quick, slow := g.quick.tick(), g.slow.tick()
	g.hung = quick >= callLimit || slow >= slowCallLimit || stopping && (quick >= stopLimit || slow >= callLimit/2)
	if g.trouble() != nil && interval == pingEvery {
		interval = pingFaultyEvery
	}
	if g.sincePing++; g.sincePing >= interval && !g.pinging {
		g.sincePing, g.pinging = 0, true
		go g.ping()
	}
	if g.quiet++; g.quiet%flushAfter == 0 && g.trouble() == nil && g.unflushed() {
		go func() { _ = g.Flush() }() // an idle layer should be free to move; a failure shows as a fault
	}
	if g.untidy() && g.tidying.CompareAndSwap(false, true) {
		go func() {
			defer g.tidying.Store(false)
			g.tidy(WatchInterval)
		}()
	}
	if g.quiet >= quietLimit {
		g.standDown()
	}
	hung, unattended := g.hung, g.attendants == 0
	g.mu.Unlock()
	if hung {
		if err := g.blame(fmt.Errorf("%s %w", g.location, stall.ErrStalled)); unattended || stopping {
			g.cut(err, stopping)
		}
	}
}

func (g *guard) ping() {
	before := g.fault.Load()
	finish := func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.pinging = false
	}
	// Handles on a dead mount must not take the turns of opens on the one that replaces it.
	_, err := stall.CallOn(g.location, "handles in "+pool.Place(catalog.Layer{Backend: g.location}), pingLimit, func() (struct{}, error) {
		defer finish()
		return struct{}{}, probe(g.file)
	}, nil)
	if errors.Is(err, stall.ErrNotStarted) {
		finish()
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.lost != nil:
	case err != nil:
		_ = g.blame(err)
	case !g.hung:
		g.fault.CompareAndSwap(before, nil)
	}
}

func probe(file backend.Disk) error {
	if err := file.(pinger).Ping(); err != nil {
		return err
	}
	return file.(backend.Checker).Check()
}

// attend adds to the number of chains that watch the guard themselves.
func (g *guard) attend(chains int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.attendants += chains
}

// Close waits a while for the handle to close. The lock stays until it has.
func (g *guard) Close() error {
	g.tidyBriefly()
	limit := closeLimit
	if g.trouble() != nil {
		limit = cutCloseLimit
	}
	g.cut(errClosed, true)
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-g.closed:
		return g.closeErr
	case <-timer.C:
		return fmt.Errorf("%s %w", g.location, stall.ErrStalled)
	}
}

// Stuck fails while this node has given up on a writer of one of these layers
// whose calls have not ended.
func (s *Store) Stuck(layers ...string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range layers {
		for _, g := range s.writers[id] {
			if g.isCut() {
				return fmt.Errorf("%w: calls that node %s gave up on still wait for %s", backend.ErrUnavailable, s.node, g.location)
			}
		}
	}
	return nil
}

// Exposed reports whether a call that this node gave up on could still harm
// another owner of one of the layers, since no fence would stop it.
func (s *Store) Exposed(chain []catalog.Layer) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(chain, func(l catalog.Layer) bool {
		return s.reserving[l.ID] > 0 || slices.ContainsFunc(s.writers[l.ID], func(g *guard) bool { return g.isCut() && g.unfenced })
	})
}

// HandleFaults lists the handles that were given up long ago and have not
// closed, and the NBD servers that are unfit for their use. It does no I/O.
func (s *Store) HandleFaults() (faults []error) {
	state, known := s.state(), map[string]bool{}
	for _, g := range s.allGuards() {
		var found []error
		g.mu.Lock()
		if g.sinceCut > pingEvery {
			found = append(found, fmt.Errorf("calls to %s still hang; repair this host's path to it", g.location))
		}
		g.mu.Unlock()
		if strings.Contains(g.location, "://") && g.arm != nil {
			found = append(found, backend.Flaws(g.file, backend.Use{Writable: true, Shared: len(state.Nodes) > 1 && state.Layers[g.layer].DiskNode == ""})...)
		}
		for _, fault := range found {
			if !known[fault.Error()] {
				known[fault.Error()], faults = true, append(faults, fault)
			}
		}
	}
	return faults
}
