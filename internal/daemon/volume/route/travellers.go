package route

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/target"
)

const (
	// An initiator that was announced this often, and has not come within
	// arrivalTime, cannot reach this node or does not follow redirections.
	maxNoShows, arrivalTime = 2, 2 * time.Second
	// A volume remembers maxExpected announcements, each for expectTime.
	maxExpected, expectTime = 256, 10 * time.Minute
	// returnTime is how long an initiator that has logged out may take to come for its redirection.
	returnTime = 8 * time.Second
)

// travellers are a volume's initiators that are on their way from a drained node to another.
type travellers struct {
	mu sync.Mutex
	// expected were announced by the nodes that redirected them here.
	expected []announcement
	// asked has the sessions here that were asked to log out, and when each ended, or 0.
	asked map[target.Nexus]time.Duration
}

type announcement struct {
	initiator, from string
	at              time.Duration
}

// expect reports false for an initiator that has failed to come before. With no node in from, it only asks.
func (t *travellers) expect(initiator, from string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	now, noShows := clock.Now(), 0
	t.expected = slices.DeleteFunc(t.expected, func(a announcement) bool { return now-a.at > expectTime })
	for _, a := range t.expected {
		if a.initiator == initiator && now-a.at > arrivalTime {
			noShows++
		}
	}
	if noShows < maxNoShows && from != "" {
		t.expected = append(t.expected[max(0, len(t.expected)+1-maxExpected):], announcement{initiator, from, now})
	}
	return noShows < maxNoShows
}

// arrive names the node that sent the initiator here, if one did.
func (t *travellers) arrive(initiator string) (from string) {
	t.returned(initiator)
	t.mu.Lock()
	defer t.mu.Unlock()
	now := clock.Now()
	for i, a := range slices.Backward(t.expected) {
		// Those that are not overdue may be its other sessions.
		if a.initiator == initiator && (from == "" || now-a.at > arrivalTime) {
			t.expected, from = slices.Delete(t.expected, i, i+1), cmp.Or(from, a.from)
		}
	}
	return from
}

func (t *travellers) ask(n target.Nexus) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, known := t.asked[n]; !known {
		if t.asked == nil {
			t.asked = map[target.Nexus]time.Duration{}
		}
		t.asked[n] = 0
	}
}

func (t *travellers) leave(n target.Nexus) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, asked := t.asked[n]; asked {
		t.asked[n] = clock.Now()
	}
}

// returned notes a login, which an initiator that was asked to leave makes to learn where to.
func (t *travellers) returned(initiator string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for n, left := range t.asked {
		if n.Initiator == initiator && left != 0 {
			delete(t.asked, n)
			return
		}
	}
}

// outside lists the initiators that have logged out as asked, and still need this node for their redirection.
func (t *travellers) outside() (initiators []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for n, left := range t.asked {
		if left != 0 && clock.Now()-left > returnTime {
			delete(t.asked, n)
		} else if left != 0 {
			initiators = append(initiators, n.Initiator)
		}
	}
	return initiators
}
