package volume

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	followWindow = 500 * time.Millisecond
	// A node takes a volume over once it has sent followRatio times the owner's
	// own commands in each of followStreak windows running.
	followRatio  = 8
	followStreak = 4

	// A volume stays where it has moved to for its dwell time. That doubles
	// while moves come in quick succession.
	firstDwell  = 5 * time.Second
	manualDwell = 30 * time.Second
	maxDwell    = 5 * time.Minute
)

// tenure is what one term's follower tells the next.
type tenure struct {
	Used  bool          `json:"used"`
	Dwell time.Duration `json:"dwell"`
}

// follower decides when a volume should move to the node that its I/O arrives at.
type follower struct {
	local atomic.Uint64 // commands from this node's own initiators in this window

	mu                      sync.Mutex
	tenure                  tenure
	start, notBefore, since time.Duration
	remote                  map[string]uint64
	leader, wanted          string
	streak                  int
}

func newFollower(now time.Duration, t tenure) *follower {
	return &follower{tenure: t, start: now, since: now, notBefore: now + t.Dwell, remote: map[string]uint64{}}
}

// forwarded counts a command from node. It reports true if the command is the
// volume's first and should wait for the volume to come to it.
func (f *follower) forwarded(now time.Duration, node string, movable func() bool) (moveFirst bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.tenure.Used && f.local.Load() == 0 && now >= f.notBefore && movable() {
		if f.wanted == "" {
			f.wanted = node
		}
		return true
	}
	f.tenure.Used = true
	f.remote[node]++
	return false
}

// destination names the node that the volume should move to, if any.
func (f *follower) destination(now time.Duration) string {
	f.mu.Lock()
	defer f.mu.Unlock()
	if now-f.since >= followWindow {
		f.closeWindow(now)
	}
	return f.wanted
}

func (f *follower) closeWindow(now time.Duration) {
	busiest := ""
	for node, count := range f.remote {
		if count > f.remote[busiest] || count == f.remote[busiest] && node == f.leader {
			busiest = node
		}
	}
	local := f.local.Swap(0)
	f.tenure.Used = f.tenure.Used || local > 0
	switch {
	case busiest == "" || f.remote[busiest] < followRatio*local:
		f.streak = 0
	case local > 0 && busiest != f.leader:
		f.streak = 1
	default: // with an idle owner any busy node is a better one
		f.streak++
	}
	if f.streak >= followStreak && now >= f.notBefore {
		f.wanted = busiest
	}
	f.leader, f.since = busiest, now
	clear(f.remote)
}

// stay calls a move off, and waits before it asks for another.
func (f *follower) stay(now time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.wanted, f.streak, f.notBefore = "", 0, now+firstDwell
}

// staying is the tenure of a next term that carries this one on.
func (f *follower) staying(now time.Duration) tenure {
	f.mu.Lock()
	defer f.mu.Unlock()
	return tenure{Used: f.tenure.Used || f.local.Load() > 0, Dwell: max(0, f.notBefore-now)}
}

// nextDwell is the dwell time after a move that the follower asked for.
func (f *follower) nextDwell(now time.Duration) time.Duration {
	f.mu.Lock()
	defer f.mu.Unlock()
	if now-f.start < 4*f.tenure.Dwell {
		return min(max(2*f.tenure.Dwell, firstDwell), maxDwell)
	}
	return firstDwell
}
