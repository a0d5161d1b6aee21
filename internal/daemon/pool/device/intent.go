package device

import (
	"time"

	"github.com/cardd/cardd/internal/core/extents"
)

// intentLife outlasts every command that enters a new layer into the catalog.
const intentLife = 10 * time.Minute

// intent is a slot that stays in the hand until the catalog names its layer, or never will.
type intent struct {
	slot  uint32
	until time.Duration
	// users counts the calls that are working on the file.
	users int
}

// finishedIntents takes out those that are entered, doomed or given up, by name.
func (s *session) finishedIntents(ledger *extents.Ledger) map[string]uint32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.intents) == 0 {
		return nil
	}
	finished, named := map[string]uint32{}, extents.Named(s.d.cluster.State(), s.ID.String())
	for name, i := range s.intents {
		if _, entered := named[name]; i.users == 0 && (entered || ledger.Doomed.Has(i.slot) || s.d.now() >= i.until) {
			finished[name] = i.slot
			delete(s.intents, name)
		}
	}
	return finished
}

// use keeps a new layer from being collected. After done it is given up, or with
// keep has a while to enter the catalog.
func (s *session) use(name string) (done func(keep bool), ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := s.intents[name]
	if i == nil {
		return func(bool) {}, false
	}
	i.users++
	return func(keep bool) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if i.users--; !keep {
			i.until = 0
		}
	}, true
}

// distrust leaves a new layer's slot to the sweep, since a write to it may be on its way.
func (s *session) distrust(a extents.Address) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.intents[a.Name] != nil {
		delete(s.intents, a.Name)
		s.held.Slots, s.doubtedAt = s.held.Slots.Minus(extents.Of(a.Slot)), s.d.now()
	}
}
