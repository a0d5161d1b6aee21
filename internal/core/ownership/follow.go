package ownership

import (
	"cmp"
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

// Tenure is what one term's follower tells the next.
type Tenure struct {
	Used  bool          `json:"used"`
	Dwell time.Duration `json:"dwell"`
}

// follower decides when a volume should move to the node that its I/O arrives
// at. Its methods are given Host.LocalCommands as local.
type follower struct {
	tenure                  Tenure
	start, notBefore, since time.Duration
	// remote counts the forwarded commands of this window, and before the local ones of earlier windows.
	remote         []sender
	before         uint64
	leader, wanted string
	streak         int
}

type sender struct {
	node     string
	commands uint64
}

func (f *follower) begin(now time.Duration) {
	f.start, f.since, f.notBefore = now, now, now+f.tenure.Dwell
}

// unused reports whether the volume should go to its first user.
func (f *follower) unused(now time.Duration, local uint64) bool {
	return !f.tenure.Used && local == 0 && now >= f.notBefore
}

func (f *follower) fetch(node string) { f.wanted = cmp.Or(f.wanted, node) }

func (f *follower) count(node string) {
	f.tenure.Used = true
	for i := range f.remote {
		if f.remote[i].node == node {
			f.remote[i].commands++
			return
		}
	}
	f.remote = append(f.remote, sender{node, 1})
}

func (f *follower) counting() bool { return len(f.remote) > 0 || f.streak > 0 }

// destination names the node that the volume should move to, if any.
func (f *follower) destination(now time.Duration, local uint64) string {
	if now-f.since >= followWindow {
		f.closeWindow(now, local-f.before)
		f.before = local
	}
	return f.wanted
}

func (f *follower) closeWindow(now time.Duration, local uint64) {
	var busiest sender
	for _, s := range f.remote {
		if s.commands > busiest.commands || s.commands == busiest.commands && s.node == f.leader {
			busiest = s
		}
	}
	switch {
	case busiest.node == "" || busiest.commands < followRatio*local:
		f.streak = 0
	case local > 0 && busiest.node != f.leader:
		f.streak = 1
	default: // with an idle owner any busy node is a better one
		f.streak++
	}
	if f.streak >= followStreak && now >= f.notBefore {
		f.wanted = busiest.node
	}
	f.leader, f.since, f.remote = busiest.node, now, f.remote[:0]
}

// stay calls a move off, and waits before it asks for another.
func (f *follower) stay(now time.Duration) { f.wanted, f.streak, f.notBefore = "", 0, now+firstDwell }

// staying is the tenure of a next term that carries this one on.
func (f *follower) staying(now time.Duration, local uint64) Tenure {
	return Tenure{Used: f.tenure.Used || local > 0, Dwell: max(0, f.notBefore-now)}
}

// nextDwell is the dwell time after a move that the follower asked for.
func (f *follower) nextDwell(now time.Duration) time.Duration {
	if now-f.start < 4*f.tenure.Dwell {
		return min(max(2*f.tenure.Dwell, firstDwell), maxDwell)
	}
	return firstDwell
}
