package cluster

import (
	"fmt"
	"slices"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

func scheduled(n *rig.Node, volume string) (names []string) {
	for _, snapshot := range n.Volume(volume).Snapshots {
		if snapshot.Scheduled {
			names = append(names, snapshot.Name)
		}
	}
	return names
}

// awaitRotation waits until a schedule has replaced all the snapshots that it had.
func awaitRotation(t *testing.T, n *rig.Node, volume string, keep int) {
	t.Helper()
	var first []string
	testenv.Eventually(t, func() error {
		now := scheduled(n, volume)
		if len(first) == 0 {
			first = now
		}
		if len(now) != keep || slices.Contains(first, now[0]) {
			return fmt.Errorf("it had %v, and has %v", first, now)
		}
		return nil
	})
}

func awaitFailingSchedules(t *testing.T, n *rig.Node, want float64) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := n.Metric("cardd_schedules_failing"); got != want {
			return fmt.Errorf("%v schedules fail, want %v: %q", got, want, n.Status().Warnings)
		}
		return nil
	})
}

func TestScheduleOutlivesItsLeader(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, rig.M{"name": "db", "size": "8MiB", "schedules": []rig.M{{"every": "1s", "keep": 2}}})
	leader := c.Node(c.Nodes[0].Status().Leader)
	n := c.Nodes[(slices.Index(c.Nodes, leader)+1)%3]
	data := rig.Random(1, 1<<20)
	rig.Write(t, n.Login("db"), data, 0)
	n.Cardd("snapshot", "create", "db@mine")
	awaitRotation(t, n, "db", 2)
	leader.Kill()
	awaitRotation(t, n, "db", 2)
	awaitFailingSchedules(t, n, 0)

	n.Cardd("volume", "create", "copy", "--from", "db@mine")
	rig.Expect(t, n.Login("copy"), data, 0)
	if got := n.Volume("copy").Schedules; len(got) > 0 {
		t.Errorf("a clone has inherited %v", got)
	}
	n.Refuses("256 layers", "volume", "set", "db", "--schedule", "every=1h,keep=200", "--schedule", "every=1d,keep=100")
	n.Cardd("volume", "set", "db", "--schedule", "cron=0 2,14 * * *,keep=3", "--schedule", "every=1w,keep=4")
	n.Cardd("volume", "set", "db", "--iops", "1000")
	if got := n.Volume("db").Schedules; len(got) != 2 || got[0].Cron != "0 2,14 * * *" {
		t.Errorf("the schedules are %v", got)
	}
	if n.Cardd("volume", "set", "db", "--schedule", ""); len(n.Volume("db").Schedules) > 0 || len(scheduled(n, "db")) < 2 {
		t.Errorf("without schedules: %+v", n.Volume("db"))
	}
}
