package cluster

import (
	"strings"
	"testing"

	"github.com/cardd/cardd/tests/internal/rig"
)

const provenDead, leaseRanOut = "a node's process is dead", "a node's lease ran out"

func TestAKilledOwnersFileMovesWithinItsLease(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"leader", "follower"} {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			c := rig.Start(t, 3, db)
			owner, others := c.Roles()
			if role == "follower" {
				owner, others[0] = others[0], owner
			}
			owner.Cardd("volume", "move", "db", owner.Name, "--pin")
			owner.AwaitWitnesses(others...)
			before, after, s := rig.Random(1, 4096), rig.Random(2, 4096), others[0].Login("db")
			rig.Write(t, s, append(before, before...), 0)
			reader := others[1].Login("db")
			rig.Expect(t, reader, before, 0) // under a read lease

			owner.Kill()
			rig.Write(t, s, after, 0)
			rig.Expect(t, reader, append(after, before...), 0)
			if logs := others[0].Log() + others[1].Log(); !strings.Contains(logs, provenDead) || strings.Contains(logs, leaseRanOut) {
				t.Errorf("want a takeover on the proof of death, before the lease runs out:\n%s", logs)
			}
			owner.Start()
			rig.Expect(t, owner.Login("db"), after, 0)
		})
	}
}

func TestAKilledOwnersExportWaitsForItsLease(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 1, mib)
	c := rig.Start(t, 3, db, rig.M{"name": "export", "backend": rig.SharedDisk(t, path, rig.Speed{}).URL})
	leader, followers := c.Roles()
	owner := followers[0]
	for _, volume := range []string{"db", "export"} {
		owner.Cardd("volume", "move", volume, owner.Name, "--pin")
	}
	owner.AwaitWitnesses(leader)
	s := leader.Login("export")
	owner.Kill()
	awaitLog(t, leader, provenDead)
	leader.Refuses("still running", "node", "remove", owner.Name)
	rig.Expect(t, s, data, 0)
	awaitLog(t, leader, leaseRanOut)
	_, sinceDeath, _ := strings.Cut(leader.Log(), provenDead)
	if within, _, _ := strings.Cut(sinceDeath, leaseRanOut); strings.Contains(within, "serving the volume\t{\"volume\": \"export\"") {
		t.Errorf("the export moved within the lease:\n%s", sinceDeath)
	}
}
