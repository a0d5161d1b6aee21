package ownership

import (
	"testing"
	"time"
)

// simulate runs a load for a time, moving the volume as its follower asks, and lists the owners.
func simulate(owner string, length time.Duration, load func(now time.Duration) map[string]int) []string {
	owners, local := []string{owner}, uint64(0)
	f := newFollower(0, Tenure{Used: true})
	for now := time.Duration(0); now < length; now += 100 * time.Millisecond {
		for node, commands := range load(now) {
			for range commands {
				if node == owner {
					local++
				} else {
					f.count(node)
				}
			}
		}
		if next := f.destination(now, local); next != "" {
			owner, owners, local = next, append(owners, next), 0
			f = newFollower(now, Tenure{Used: true, Dwell: f.nextDwell(now)})
		}
	}
	return owners
}

func newFollower(now time.Duration, t Tenure) *follower {
	f := &follower{tenure: t}
	f.begin(now)
	return f
}

func TestOwnershipFollowsTheLoad(t *testing.T) {
	steady := func(load map[string]int) func(time.Duration) map[string]int {
		return func(time.Duration) map[string]int { return load }
	}
	for name, test := range map[string]struct {
		load     func(time.Duration) map[string]int
		min, max int
	}{
		"one remote writer":            {steady(map[string]int{"b": 10}), 1, 1},
		"two busy writers":             {steady(map[string]int{"a": 10, "b": 30}), 0, 0},
		"two busy writers, owner idle": {steady(map[string]int{"b": 10, "c": 10}), 1, 1},
		"idle":                         {steady(nil), 0, 0},
		"writers that take turns": {func(now time.Duration) map[string]int {
			return map[string]int{[]string{"a", "b"}[now/(3*time.Second)%2]: 10}
		}, 1, 8},
	} {
		if owners := simulate("a", 10*time.Minute, test.load); len(owners)-1 < test.min || len(owners)-1 > test.max {
			t.Errorf("%s: owners %v, want %d to %d moves", name, owners, test.min, test.max)
		}
	}
}

func TestFirstCommandFetchesAnUnusedVolume(t *testing.T) {
	f := newFollower(0, Tenure{})
	if f.fetch("b"); !f.unused(0, 0) || f.unused(0, 1) || f.destination(0, 0) != "b" {
		t.Fatal("an unused volume did not go to its first user")
	}
	if f.stay(0); f.unused(0, 0) {
		t.Fatal("a command still waits for a move that was called off")
	}
	if newFollower(0, Tenure{Dwell: manualDwell}).unused(0, 0) {
		t.Fatal("a volume that was just moved by hand went away")
	}
}
